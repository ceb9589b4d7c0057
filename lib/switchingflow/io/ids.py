"""When two spellings are one id. The patterns mean the same to Python, Arrow and Spark."""

# An integer that went through a float column. 250.00 and 007.0 are codes, which no float prints.
WHOLE_FLOAT = r"^(-?[1-9][0-9]*|0)\.0$"
# Text with none of these is in Unicode's composed form already: marks, Hangul letters, and duplicate characters.
MAYBE_DECOMPOSED = (
    "[\\p{M}\u0374\u037e\u0387\u0958-\u095f\u09dc-\u09df\u0a33-\u0a5e\u0b5c\u0b5d\u0f43-\u0f69\u1100-\u11ff"
    "\u1f71-\u2001\u2126-\u212b\u2329\u232a\u2adc\uf900-\ufb4e\U00010000-\U0001d1ff\U0001e000-\U0001efff"
    "\U0002f800-\U0002fa1d]"
)
