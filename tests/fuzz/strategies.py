"""Input that is nearly right, which gets further into a parser than noise does."""

import os
import warnings
from contextlib import contextmanager

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from streamdeconv.errors import InputError, InputWarning

fuzzing = settings(
    max_examples=int(os.environ.get("STREAMDECONV_FUZZ_EXAMPLES", 100)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

EDGES = [0, 1, -1, 2, 256, 257, 2**31, 2**63 - 1, 1e-300, 1e-9, 0.5, 1e30, 1e308, "", "é", "../x"]
scalars = (
    st.sampled_from(EDGES)
    | st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
)
anything = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=6,
)


@st.composite
def altered(draw, value, more_keys=()):
    """`value` with one part of it, at any depth, replaced, removed or added."""
    if not (isinstance(value, dict | list) and value):
        return draw(scalars | anything)
    copy = value.copy()
    key = draw(st.sampled_from([*value, *more_keys] if type(value) is dict else range(len(value))))
    if isinstance(value, dict) and key not in value:
        copy[key] = draw(scalars | anything)
    elif (choice := draw(st.integers(0, 9))) == 9:
        del copy[key]
    else:
        copy[key] = draw(anything if choice == 8 else altered(value[key], more_keys))
    return copy


@st.composite
def damaged(draw, data, pieces=()):
    """`data` with a few stretches replaced, or cut short."""
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        length = draw(st.sampled_from([0, 1, 1, 2, 5, len(data)]))
        new = draw(st.sampled_from([b"", *pieces]) | st.binary(max_size=3))
        data = data[:start] + new + data[start + length :]
    return data


@contextmanager
def only_clear_errors():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            yield
        except InputError as error:
            assert 10 < len(str(error)) < 2000 and "\n" not in str(error)
