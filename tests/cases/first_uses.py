"""Flies in a fresh process, and tells what was compiled, loaded or imported after `reset`.

Its argument is a JSON list of [driver, plant file, shield file or null, options].
"""

import json
import sys
from contextlib import contextmanager
from functools import cached_property, partial

import gymnasium as gym
from numba.core.dispatcher import Dispatcher

from safe_gym import Shield, System, register_plant
from safe_gym.agents import ShieldWrapper, VectorShieldWrapper

COPIES = 4


@contextmanager
def watching(found, has_properties):
    """New certificates have properties of their own, so those count only if nothing is learned."""
    modules, compile_, compute = set(sys.modules), Dispatcher.compile, cached_property.__get__

    def compiling(kernel, signature):
        found.append(f"kernel {kernel.py_func.__qualname__}")
        return compile_(kernel, signature)

    def computing(member, instance, owner=None):
        if has_properties and type(instance).__module__.startswith("safe_gym.sets"):
            found.append(f"property {member.func.__qualname__}")
        return compute(member, instance, owner)

    Dispatcher.compile, cached_property.__get__ = compiling, computing
    try:
        yield
    finally:
        Dispatcher.compile, cached_property.__get__ = compile_, compute
        found += sorted({".".join(name.split(".")[:2]) for name in set(sys.modules) - modules})


def pilot(make, shield, options):
    env, flyer = make(), shield.pilot()
    seen = [env.reset(seed=0)[0]]
    flyer.reset(seen[0])

    def step(action):
        seen[0] = env.step(flyer.act(seen[0], action))[0]

    return env, step


def single(make, shield, options):
    env = ShieldWrapper(make(), shield, **options)
    env.reset(seed=0)
    return env, lambda action: any(env.step(action)[2:4]) and env.reset()


def vector(make, shield, options):
    env = VectorShieldWrapper(gym.vector.SyncVectorEnv([make] * COPIES), shield, **options)
    env.reset(seed=0)
    return env, env.step


def fly(driver, plant, saved, options):
    steps, name = options.pop("steps", 100), f"Flight{len(gym.registry)}-v0"
    register_plant(name, plant)
    shield = Shield.load(saved) if saved else Shield(System.from_toml(plant))
    env, step = globals()[driver](partial(gym.make, name), shield, options)
    env.action_space.seed(0)
    first, found = shield.certificate, []
    learns = driver != "pilot" and options.get("learn", True) is True
    with watching(found, has_properties=not learns):
        for count in range(steps):
            if count % 10 == 0:
                action = env.action_space.sample()
            step(action)
    has_certified = shield.certificate is not first
    env.close()
    return {"found": found, "has_certified": has_certified}


if __name__ == "__main__":
    print(json.dumps([fly(*flight) for flight in json.loads(sys.argv[1])]))
