"""What `verify` is given, and what it writes. Rows are as wide as the largest plant needs.

The *states* here are the plant's, and then the law's own: *slots* for each input with a delay or a
rate, a *carry* for each finite input, and with hidden states an observer's error in each of the
plant's. The *carried* variables are those states, the inputs and the parameters.
"""

from typing import Annotated

from ....plant.actuators import MAX_DELAY
from ....plant.spaces import MAX_INPUTS, MAX_PARAMETERS, MAX_SIGNALS, MAX_STATES
from ....support.arrays import Array
from ....support.padded_rows import padded_size
from ....support.records import dtype_of

MAX_STAGES = 128  # In a plan.
MAX_SLOTS, MAX_JOINTS = 5 * MAX_INPUTS, MAX_STATES // 2

_STATES = MAX_STATES + MAX_SLOTS + MAX_INPUTS + MAX_STATES
_ACTED = padded_size(_STATES + MAX_INPUTS)

States = Annotated[Array, padded_size(_STATES)]
PlantStates = Annotated[Array, padded_size(MAX_STATES)]
Inputs = Annotated[Array, padded_size(MAX_INPUTS)]
Joints = Annotated[Array, padded_size(MAX_JOINTS)]
StatesAndInputs = Annotated[Array, _ACTED]
Carried = Annotated[Array, padded_size(_STATES + MAX_INPUTS + MAX_PARAMETERS + MAX_JOINTS)]
Square = Annotated[Array, (_STATES, padded_size(_STATES))]
Gain = Annotated[Array, (MAX_INPUTS, padded_size(_STATES))]


class Start:
    """The initial set: within `radius` of centre + spokes @ (`count` numbers in [-1, 1]).

    If it `is_leaning`, the centre also moves by `leans` times the parameters' deviations.
    """

    centre: States
    radius: States
    spokes: Square
    leans: Annotated[Array, (MAX_STATES, padded_size(MAX_PARAMETERS))]
    signals: Annotated[Array, MAX_SIGNALS]  # As they were read.
    issued: Annotated[Array, (MAX_INPUTS, padded_size(MAX_DELAY))]  # Newest first.
    count: int
    age: int  # The steps of the episode so far.
    lead: float  # Signals are taken to have had at least so many steps to move.
    holds: int  # Unless 0, the slots stand for `issued`, as past stages of so many holds.
    is_leaning: bool
    is_hurried: bool  # Whether a little tightness may be given up for speed.
    has_signals: bool  # Otherwise they are anywhere in their ranges.


class Plan:
    """Stage k holds actions[k] + gain (observation - references[k]) for holds[k] steps.

    That input is clipped to its rate and its range, or rounded to a listed value. With hidden
    states, the haven's observer stands in for the observation, and needs one more reference.
    """

    references: Annotated[Array, (MAX_STAGES + 1, padded_size(_STATES))]
    actions: Annotated[Array, (MAX_STAGES, padded_size(MAX_INPUTS))]
    holds: Annotated[Array, MAX_STAGES]
    gain: Gain
    gains: Annotated[Array, (MAX_STAGES, MAX_INPUTS, padded_size(_STATES))]
    lean: States  # Which way from the tube's centre an anchor is tried, as shares of the room.
    stages: int
    is_scheduled: bool  # Whether each stage has its own of `gains`, in place of `gain`.
    length: int  # The most stages to follow. The last one repeats.
    given: int  # The first stages, in which finite inputs have no feedback. See `law.has_feedback`.


class Haven:
    """A terminal set, with the law that keeps it safe. `invariance.establish` fills it in.

    The set is the states e from an anchor with |e| <= sides and |faces e| <= 1, for any anchor
    from `lowest` to `highest`. From there the law action + gain e, renewed every `holds` steps,
    keeps e, and the inputs, between `below` and `above`, while the signals keep within `signals`.

    One that `is_local` has a single anchor, where `local.establish_at` proves it and its safety.
    Its faces also weigh the parameters' deviations, in their own columns.
    """

    sides: States
    faces: Square
    lowest: States
    highest: States
    below: StatesAndInputs
    above: StatesAndInputs
    centre: States
    action: Inputs
    gain: Gain
    signals: Annotated[Array, (2, MAX_SIGNALS)]
    observer: Annotated[Array, (2 * MAX_STATES + 1, _ACTED)]
    spokes: Annotated[Array, (MAX_STATES, padded_size(MAX_STATES))]  # Near the faces' inverse.
    face_count: int
    holds: int
    is_local: bool
    is_proved: bool


class Tube:
    """A zonotope: the carried variables are centre + generators @ (numbers in [-1, 1]).

    Its generators are in the workspace. The fields after `loose` belong to one substep, and are 0
    past the plant's states unless they say otherwise.
    """

    centre: Carried
    radius: Carried  # Bounds the generators' part.
    loose: Carried  # How far an input may be from the zonotope, by rounding.
    point: Carried  # Where expressions are linearised, for every carried variable.
    travel: Carried  # Supposed bound on how far a path is from the tube, moved to `point`.
    drift: Carried  # The part of that which is this vector, times one number from -1 to 1.
    stray: Carried  # The rest.
    motion: Carried  # Of the centre, over the substep.
    wander: Carried  # Proved bound on the part of `travel` that the motion does not explain.
    bulge: Carried  # Bound on how far a path is from a chord between the two ends' tubes.
    remainder: Carried  # Bound on what the linear flow misses at the end: the new generators.
    speed: Carried  # Bound on the rate of change.
    scratch: Carried
    reach: Carried  # Each carried variable's radius and `stray`, and then each `leeway`.
    acceleration: Joints  # Where a robot's inverse dynamics are linearised.
    leeway: Joints  # Supposed bound on how far the true ones are from that, along each axis.
    need: Joints  # Proved bound on the same, if that holds.
    kicks: Joints  # The accelerations' error along each axis.
    anchor: States
    signals: Annotated[Array, (2, MAX_SIGNALS)]  # The least and the most of each, in this stage.
    slots: Inputs  # What each input is now fed from, as `delays.source` says.
    shares: Inputs
    least: StatesAndInputs  # Of all that the tube has passed.
    most: StatesAndInputs
    age: int  # Of the episode, at the end of this stage.
    columns: int  # Generators in use.
    steps: int  # Substeps so far.
    allowance: int  # Unless 0, one more than the attempts at a substep that a robot has left.
    is_hurried: bool  # As its start.
    is_unclipped: bool  # Whether guesses take a robot's servos to have no limit of force.
    has_inverse: bool  # Whether the workspace's inverse of the mass matrix is from near here.
    next_tightening: int  # The substep at which parameters are next let cancel.
    span: float  # The substep's length, or 0 if it was stiff.
    stiffness: float  # An estimate from the last substep, as a rate.


class Form:
    """One node as an affine form: within `error` of value + gradient . deviation."""

    value: float
    by_left: float  # The slopes of its line, by each operand.
    by_right: float
    low: float  # Its range.
    high: float
    error: float
    bend: float  # The error that its own operation adds.
    rounding: float
    linear: float  # Bounds |gradient . deviation|.
    gross: float  # Bounds the sum of that product's terms' sizes.
    support: float  # That product's bound on the tube alone, if the node is measured.
    second_error: float  # As `error`, once the terms with a parameter in them are taken out.
    second_gross: float  # Bounds the sum of those terms' sizes.
    plain: float  # As `linear`, without the parameters.


class Step:
    """Over one substep, each state is within the hull of two ranges: one for each end."""

    low: Annotated[Array, (2, padded_size(MAX_STATES))]
    high: Annotated[Array, (2, padded_size(MAX_STATES))]
    slots: Inputs  # As the tube's.
    shares: Inputs
    progress: float  # The share of its stage that is over at its end.


class Clearance:
    """Over one substep, a constraint is at least the smaller of `first` and `last`."""

    normal: StatesAndInputs
    first: float
    last: float


class Knot:
    """The tube at the start of a stage. An input's radius is that of its feedback, unclipped."""

    centre: StatesAndInputs
    radius: StatesAndInputs
    changes: Inputs  # The radius of a demand less the last stage's input, if it has a rate.
    least: PlantStates  # Over the stage.
    most: PlantStates
    first_step: int


START, PLAN, HAVEN, TUBE = map(dtype_of, (Start, Plan, Haven, Tube))
FORM, STEP, CLEARANCE, KNOT = map(dtype_of, (Form, Step, Clearance, Knot))
