
<mujoco>
  <compiler angle="radian"/>
  <default><joint armature="0.05" damping="0.3" frictionloss="0.02"/></default>
  <worldbody>
    <body name="upper" pos="0 0 0.6">
      <joint name="shoulder" axis="0 1 0" range="-1.5 1.5"/>
      <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.03" mass="2"/>
      <body name="lower" pos="0.3 0 0">
        <joint name="elbow" axis="0 0.8 0.6" range="-2 2"/>
        <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.03" mass="1"/>
        <body name="hand" pos="0.3 0 0"><geom size="0.04" mass="0.3"/></body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="first" joint="shoulder" ctrlrange="-30 30"/>
    <motor name="second" joint="elbow" ctrlrange="-15 15"/>
  </actuator>
</mujoco>
