"""Vector instructions for kernels that multiply packed calls, which numba would not find by itself.

A line of 64 bytes holds the calls of 256 animals at one marker. Read as 16 words, one to a lane, it has 16 slots of two
bits in each: animal 16 lane + slot. Masking a slot, converting it and multiplying are one instruction each, for all
the lanes. The slot is not shifted down first, so it comes out times `SLOT_SCALES[slot]`, which the caller takes out.

A `Line` holds a number for each of those animals, in registers, slot after slot.
"""

import numpy as np

from breedreml._runtime.jit import instruction

LANES = SLOTS = 16
LINE_ANIMALS = LANES * SLOTS
LINE_BYTES = LINE_ANIMALS // 4
# The last slot holds the sign bit, so it alone is shifted.
SLOT_SCALES = np.append(4.0 ** np.arange(SLOTS - 1), 1.0)
LOW_BITS = 0x55555555  # of every slot

CODE = "breedreml._relationships.markers.lane_instructions"  # which says what each of these takes
load_line = instruction(CODE, "load_line")
store_line = instruction(CODE, "store_line")
add_scaled = instruction(CODE, "add_scaled")
add_products = instruction(CODE, "add_products")
count_bits = instruction(CODE, "count_bits")
