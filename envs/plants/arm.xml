<!--
An arm with the proportions of a Franka Emika Panda. The frames are the maker's modified
Denavit-Hartenberg table, and the limits are the maker's too. The masses are those of Gaz, Cognetti,
Oliva, Robuffo Giordano and De Luca, "Dynamic Identification of the Franka Emika Panda Robot With
Retrieval of Feasible Parameters Using Penalty-Based Optimization" (IEEE RA-L, 2019), rounded.
The shapes, and so the inertias, are our own, as are the armature and the damping.
-->
<mujoco model="arm">
  <compiler angle="radian"/>
  <default>
    <joint axis="0 0 1" armature="0.1" damping="1" frictionloss="0.1"/>
    <geom type="capsule"/>
  </default>
  <worldbody>
    <geom name="pedestal" fromto="0 0 0.03 0 0 0.13" size="0.08"/>
    <body name="target" pos="0.45 0.3 0.08"/>
    <body name="turret" pos="0 0 0.333">
      <joint name="swivel" range="-2.8973 2.8973"/>
      <geom fromto="0 0 -0.17 0 0 0" size="0.065" mass="4.97"/>
      <body name="shoulder" quat="1 -1 0 0">
        <joint name="lift" range="-1.7628 1.7628"/>
        <geom fromto="0 0 0 0 -0.14 0" size="0.06" mass="0.65"/>
        <body name="upper_arm" pos="0 -0.316 0" quat="1 1 0 0">
          <joint name="upper_roll" range="-2.8973 2.8973"/>
          <geom fromto="0 0 -0.17 0.0825 0 0" size="0.055" mass="3.23"/>
          <body name="elbow" pos="0.0825 0 0" quat="1 1 0 0">
            <joint name="bend" range="-3.0718 -0.0698"/>
            <geom fromto="0 0 0 -0.0825 0.12 0" size="0.055" mass="3.59"/>
            <body name="forearm" pos="-0.0825 0.384 0" quat="1 -1 0 0">
              <joint name="lower_roll" range="-2.8973 2.8973"/>
              <geom fromto="0 0 -0.26 0 0 0" size="0.045" mass="1.23"/>
              <body name="wrist" quat="1 1 0 0">
                <joint name="flex" range="-0.0175 3.7525"/>
                <geom fromto="0 0 0 0.088 0 0" size="0.045" mass="1.67"/>
                <body name="hand" pos="0.088 0 0" quat="1 1 0 0">
                  <joint name="twist" range="-2.8973 2.8973"/>
                  <geom fromto="0 0 0.02 0 0 0.17" size="0.03" mass="0.74"/>
                </body>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="swivel_torque" joint="swivel" ctrlrange="-87 87"/>
    <motor name="lift_torque" joint="lift" ctrlrange="-87 87"/>
    <motor name="upper_roll_torque" joint="upper_roll" ctrlrange="-87 87"/>
    <motor name="bend_torque" joint="bend" ctrlrange="-87 87"/>
    <motor name="lower_roll_torque" joint="lower_roll" ctrlrange="-12 12"/>
    <motor name="flex_torque" joint="flex" ctrlrange="-12 12"/>
    <motor name="twist_torque" joint="twist" ctrlrange="-12 12"/>
  </actuator>
</mujoco>
