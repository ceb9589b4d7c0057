"""How far apart two flags of one incident may be, and so how far back into the context one can have begun."""

from switchingflow.data.histories import SECOND

# Between the positions of two flags of one incident, so that an event or two that pass do not split it.
LONGEST_STEP = 3
# The same for a kind that comes in bulk, which the user's other events may interrupt.
LONGEST_BULK_STEP = 100
# Where times are dates. An impostor who returns after a weekend is the same story; one flag weeks later is not.
LONGEST_PAUSE = 7 * 86_400 * SECOND
# A bulk that comes again the next day is another one.
LONGEST_BULK_PAUSE = 12 * 3600 * SECOND
