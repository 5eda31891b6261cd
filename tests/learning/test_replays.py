"""Noise that comes round again must count once, and a reset must never be learned as motion."""

import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_gym import AssumptionError, Shield
from safe_gym.agents import SafeAgent, ShieldWrapper, VecShieldWrapper, VectorShieldWrapper
from safe_gym.agents.wrappers import sb3, vector
from safe_gym.learning import replay

from cases.plants import ONE_D, built_in, shield_for, text_of

TRUTH = built_in(cells=200)
X = np.linspace(-2, 2, 2001)[:, None]


def goes_wrong(run, **changes):
    """Whether the band misses the truth, or an alarm is raised though the assumptions hold."""
    shield = shield_for(built_in(cells=200, **changes))
    try:
        run(shield)
        low, high = shield.bounds(X)
    except AssumptionError:
        return True
    return bool(((TRUTH.d(X) < low) | (TRUTH.d(X) > high)).any())


@pytest.fixture
def remove_screen(monkeypatch):
    def all_fresh(_, column, samples, *__):
        return np.ones(len(samples), bool)

    return lambda: monkeypatch.setattr(replay.Screen, "fresh", all_fresh)


class Own(gym.Env):
    """It has its own generator, returns its own array, and resets that in place."""

    observation_space = gym.spaces.Box(-2, 2, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, steps=50, measures=True, seed=0):
        self.noise, self.steps, self.measures = np.random.default_rng(seed), steps, measures
        self.x = np.zeros(1)

    def reset(self, *, seed=None, options=None):
        self.x[:], self.left = 0.0, self.steps
        return self.x, {}

    def step(self, action):
        info = {"measurement": TRUTH.measure(self.x[None], self.noise)[0]} if self.measures else {}
        for _ in range(2):
            middle = self.x + TRUTH.field(self.x[None], action[None])[0] * TRUTH.plant["dt"] / 4
            self.x += TRUTH.field(middle[None], action[None])[0] * TRUTH.plant["dt"] / 2
        self.left -= 1
        return self.x, 0.0, False, not self.left, info


def wander(env, steps, random):
    for _ in range(steps):
        env.step(random.uniform(-0.3, 0.3, 1))


def one_seed_for_every_episode(shield):
    env = ShieldWrapper(gym.make(ONE_D), shield)
    for _ in range(400):
        env.reset(seed=1)
        for _ in range(10):
            env.step(np.zeros(1))
    env.reset()
    assert shield.samples == 4000


def reseeded_by_another_wrapper(shield):
    plant, random = gym.make(ONE_D), np.random.default_rng(0)
    training, evaluation = ShieldWrapper(plant, shield), ShieldWrapper(plant, shield, learn=False)
    for _ in range(300):
        evaluation.reset(seed=3)
        training.reset()
        wander(training, 15, random)


def a_new_wrapper_for_each_episode(shield):
    plant, random = gym.make(ONE_D), np.random.default_rng(0)
    for _ in range(300):
        env = ShieldWrapper(plant, shield)
        env.reset(seed=3)
        wander(env, 15, random)


def copies_of_one_generator(shield):
    env = VecShieldWrapper(DummyVecEnv([lambda: Own(1000)] * 48), shield)
    env.reset()
    random = np.random.default_rng(0)
    for _ in range(100):
        env.step(random.uniform(-0.3, 0.3, (48, 1)))


def one_batch_many_times(shield):
    x = np.random.default_rng(0).uniform(-1, 1, (100, 1))
    for _ in range(200):
        shield.observe(x, TRUTH.measure(x, np.random.default_rng(1)))


def the_same_noise_at_other_states(shield):
    for seed in range(200):
        x = np.linspace(0, 0.5, 100)[:, None] + np.random.default_rng(seed).normal(0, 1e-3)
        shield.observe(x, TRUTH.measure(x, np.random.default_rng(1)))
        shield.certify_if_due()


def a_held_sensor(shield):
    x = np.linspace(-0.5, 0.5, 10_000)[:, None]
    shield.observe(x, TRUTH.measure(x[::200], np.random.default_rng(0)).repeat(200, axis=0))


@pytest.mark.filterwarnings("ignore:the noise of these samples repeats")
@pytest.mark.parametrize(
    "run",
    [
        one_seed_for_every_episode,
        reseeded_by_another_wrapper,
        a_new_wrapper_for_each_episode,
        copies_of_one_generator,
        one_batch_many_times,
        the_same_noise_at_other_states,
        a_held_sensor,
    ],
)
def test_noise_counts_once(run, remove_screen, monkeypatch):
    assert not goes_wrong(run)
    remove_screen()
    monkeypatch.setattr(replay, "doubt", lambda *_: 1.0)
    assert goes_wrong(run)


def test_fresh_noise_is_never_left_out(remove_screen, random):
    x = TRUTH.uniform(300_000, random)
    values = TRUTH.measure(x, random)

    def bounds():
        shield = shield_for(TRUTH)
        shield.observe(x, values)
        return shield.bounds(X)

    screened = bounds()
    remove_screen()
    assert np.array_equal(screened, bounds())


@pytest.mark.filterwarnings("ignore:the noise of these samples repeats")
def test_a_saved_shield_remembers_its_noise(tmp_path, random):
    shield, x = shield_for(TRUTH), TRUTH.uniform(500, random)
    values = TRUTH.measure(x, random)
    shield.observe(x, values)
    shield.save(tmp_path / "shield.npz")
    loaded = Shield.load(tmp_path / "shield.npz")
    loaded.observe(x, values)
    widths = [np.mean(np.diff(each.bounds(X), axis=0)) for each in (shield, loaded)]
    assert widths[1] == pytest.approx(widths[0], rel=0.01)


def test_transitions_stand_in_for_replayed_measurements():
    def width(steps):
        env = ShieldWrapper(gym.make(ONE_D), shield_for(TRUTH))
        for _ in range(steps // 20):
            env.reset(seed=1)
            wander(env, 20, np.random.default_rng(0))
        env.reset()
        return np.ptp(env.shield.bounds([0.0]))

    assert width(1000) < 0.4 * width(20)


def test_a_repeated_seed_with_no_other_source_of_data_warns():
    env = ShieldWrapper(gym.make("safe_gym/Plant-v0", text=text_of().replace("2*u + d", "2*u")))
    with pytest.warns(UserWarning, match="seed was used twice"):
        for _ in range(10):
            env.reset(seed=0)
            wander(env, 10, np.random.default_rng(0))


def test_an_agent_reseeds_every_generator_of_its_copies():
    def draws():
        env = Own()
        env.more = {"legacy": np.random.RandomState(0)}
        agent = SafeAgent(PPO, env, shield=shield_for(TRUTH), n_envs=3, seed=5)
        copies = agent.model.get_env().unwrapped.envs
        return [(each.noise.random(), each.more["legacy"].random()) for each in copies]

    assert len(np.unique(draws())) == 6
    assert draws() == draws()


@pytest.mark.parametrize("module", [sb3, vector])
def test_a_state_that_was_reset_in_place_is_not_learned(module, monkeypatch):
    def run(shield):
        makers = [lambda: Own(12, measures=False)] * 2
        if module is sb3:
            env = VecShieldWrapper(DummyVecEnv(makers), shield)
        else:
            same_step = gym.vector.SyncVectorEnv(makers, autoreset_mode=AutoresetMode.SAME_STEP)
            env = VectorShieldWrapper(same_step, shield)
        env.reset()
        for _ in range(240):
            env.step(np.float32([[0.5], [0.4]]))
        counts.append(shield.samples)

    counts = []
    assert not goes_wrong(run)
    assert counts == [440]
    monkeypatch.setattr(module, "were_overwritten", lambda x, *_: np.zeros(len(x), bool))
    assert goes_wrong(run)


def test_threads_share_one_learning_shield():
    start = threading.Barrier(4)

    def work(shield, seed):
        env, random = (
            ShieldWrapper(gym.make(ONE_D, steps=9999), shield),
            np.random.default_rng(seed),
        )
        env.reset(seed=seed)
        start.wait()
        for _ in range(20):
            wander(env, 25, random)
            shield.certify()
        return shield.samples

    def run(shield):
        with ThreadPoolExecutor(4) as pool:
            assert max(pool.map(work, [shield] * 4, range(4))) == 2000

    assert not any(goes_wrong(run) for _ in range(3))


def test_a_state_that_is_read_a_little_off(monkeypatch):
    """Far from 0, the error allowed in a state moves d by much more than this noise does."""
    plant = built_in(noise=1e-7, cells=100, states={"x": [998, 1002]}, barrier_rate=None)
    plant.plant |= {"dynamics": {"x": "u + d"}, "constraints": [], "lyapunov": None}
    plant.unknowns["d"] = "0.3*exp(-(x - 1000)^2/2)"
    random = np.random.default_rng(0)
    x = random.uniform(999, 1001, (3000, 1))

    def raises_alarm():
        shield = shield_for(plant)
        error = shield.certificate.state_tolerance * random.choice([-1, 1], x.shape)
        shield.observe(x + error, plant.measure(x, random))
        try:
            low, high = shield.bounds(x)
        except AssumptionError:
            return True
        assert ((low <= plant.d(x)) & (plant.d(x) <= high)).all()
        return False

    assert not raises_alarm()
    monkeypatch.setattr("safe_gym.System.reading_error", np.zeros(1))
    assert raises_alarm()


@pytest.mark.filterwarnings("error")
def test_copies_that_hardly_move_are_no_replay(random):
    shield, x = shield_for(built_in(cells=200, noise=1e-3)), TRUTH.uniform(64, random)
    for _ in range(5):
        shield.observe(x, TRUTH.d(x) + random.normal(0, 1e-3, x.shape))
    assert np.diff(shield.bounds(x), axis=0).max() < 0.02
