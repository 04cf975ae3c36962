"""What the simulator has room for. This loads no compiled code."""

# Room for the longest frame, its growth in a switch, and our program's state. It is an odd number
# of cache lines, so that the buffers' busy parts do not all compete for the same few.
BUFFER_BYTES = 55 * 64
MOST_FRAMES = 3_000_000
"""In queues and on links at once."""
MOST_FRAMES_A_FLOW = (1 << 32) - 1
# Its clock counts picoseconds in 63 bits, which last 106 days.
LONGEST_RUN_S = 4e6
LONGEST_QUEUE_S = 1e5
