"""What the tests of the readers share."""

from hypothesis import strategies as st

PIECES = [*"\n\t ,;:|.-#%\"'/<>&=0179e\0é²٣", "", "nan", "1e999", "9" * 30, "\r", "\ufeff", "rate"]


def same(model, expected):
    return type(model) is type(expected) and model.description == expected.description


@st.composite
def mangled(draw, samples, pieces=PIECES):
    """One of these texts, with a few stretches cut out, repeated or replaced."""
    text = draw(st.sampled_from(samples))
    random = draw(st.randoms(use_true_random=True))
    for _ in range(random.randint(1, 4)):
        start = random.randint(0, len(text))
        stop = start + random.choice([0, 0, 1, 1, 2, 5, 12, 40])
        text = text[:start] + random.choice([*pieces, 2 * text[start:stop]]) + text[stop:]
    return text
