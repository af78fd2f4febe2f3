"""Sizes above which a request is refused, before it compiles without end or exhausts memory."""

SERVERS = 10_000
PERIODS = 2_000
DAY = 10**8  # arrivals in all of its periods
STATIONS = 1_000
BUFFER = 10_000
BUFFER_CELLS = 1_000_000  # stations times the largest buffer
MACHINES = 200  # at one station of a line
LINE_MACHINES = 2_000
MACHINE_CELLS = 20_000  # a line's stations times the most machines at one
FAILURES_PER_PART = 1_000
CARDS = 2_000
ARCS = 1_000
TOKENS = 1_000
CLASSES = 100
EVENTS = 400
CLOCKS = 2_000  # the times that an event loop keeps
PHASES = 10_000
REPLICATIONS = 10**9
LENGTH = 10**15
STATE_BYTES = 2**28  # one replication's state, with its derivatives
STORED_NUMBERS = 2**27  # sample paths and per-replication values: 1 GiB
EXACT_STATES = 500_000
SWEEP_POINTS = 10_000
LOG_BYTES = 2**28
MODEL_FILE_BYTES = 2**24
