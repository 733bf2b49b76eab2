"""The start of the one array of floats that a kernel is given. The model's numbers and tables follow."""

from pis.contract.steps import Steps
from pis.core.random import LANES

PRIMITIVES = ("normal", "uniform", "gamma", "poisson", "binomial")  # all other draws are made of these
METHODS = ("start", "step", "score", "observe")

RANDOM_WORDS = 4 * LANES  # the generators' state comes first

FAULT = RANDOM_WORDS  # the number of the fault that stopped a call, or zero
FAULTY_METHOD = FAULT + 1
FAULTY_STEP = FAULT + 2
FAULTY_PARTICLE = FAULT + 3
WITNESS = FAULT + 4  # where that particle's state, its noise and the observation are saved

TAPE_END = WITNESS + 1  # where the next draw is to be recorded; zero when none are
TAPE_STRIDE = TAPE_END + 1  # the draws of one particle in so many are recorded
RECORD = 5  # floats for each draw on the tape: the particle, the primitive, two parameters and the value

ADDRESSES = TAPE_STRIDE + 1  # of the kernel of each primitive
SCHEDULE = ADDRESSES + len(PRIMITIVES)  # where each field of the steps starts
SKIPPED = SCHEDULE + len(Steps._fields)  # rows before those steps, which the user's t counts
SLOTS = SKIPPED + 1  # for each thing that the model reads: its value, or where its table starts
