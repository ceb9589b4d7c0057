"""Masking, and what is learned from a log."""

import random
from collections import Counter

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from switchingflow.io.templates.advice import advice
from switchingflow.io.templates.masking import shapes_of
from switchingflow.io.templates.mining import Templates

NAMES = [first + second for first in ("ann", "bo", "cy", "di", "eve", "flo", "gus") for second in "klmnrstv"]


def learned(texts, mask=None):
    return Templates.learn(Counter(shapes_of(pa.array(texts, pa.string()), mask).to_pylist()), mask)


def templates_of(texts, model=None):
    return (model or learned(texts))(pa.array(texts, pa.string())).to_pylist()


# Stored models match against these, so they must never change.
@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("Received blk_-58151 of size 67 from /10.251.42.84", "Received <*> of size <*> from <*>"),
        ("status:200, took=1.5 ms, sent 3 KB", "status:<*>, took=<*>, sent <*>"),
        ("from mail.example.org () at Fri Jun  3 07:07:00 2005", "from <*> at <*>"),
        ("peer fe80::c6b3:ff:fecd:467f is aa:bb:cc:dd:ee:ff now", "peer <*> is <*> now"),
        ("mail to ann@example.org, see https://example.org/a?b=c", "mail to <*>, see <*>"),
        (r"open C:\Windows\win.ini and ~/notes", "open <*> and <*>"),
        ("via proxy.example.co.uk:5070 now", "via <*> now"),
        ("delete 1, 2, 3 now", "delete <*> now"),
        ("GET /api/orders/8f3a21/items?page=2 HTTP/1.1", "GET /api/orders/<*>/items?<*> <*>"),
        ("/img/2024/cat-3.png", "/img/<*>/<*>.png"),
        ("https://shop.example.org/cart/12", "https://shop.example.org/cart/<*>"),
        ("/wp-login.php", "/wp-login.php"),
        ("python3 /home/ann/train.py --epochs 12", "python3 <*> --epochs <*>"),
        ("  boom  here\n\tat a.b.C(C.java:12)", "boom here"),
        ("échec après 3 essais", "échec après <*> essais"),
        ("go" + " 123456789" * 500, "go <*>"),
        (None, None),
    ],
)
def test_shapes(text, shape):
    assert shapes_of(pa.array([text], pa.string())).to_pylist() == [shape]


def test_names_become_variables_also_for_later_lines_and_outcomes_stay_apart():
    texts = [f"{how} password for {name} from 10.0.0.1" for how in ("Accepted", "Failed") for name in NAMES[:4]]
    states = [f"the virtual machine {state}" for state in ("started", "paused", "resumed", "stopped")]
    model = learned(texts + states)
    later = ["Failed password for zed from 10.9.9.9", "Refused password for zed from 10.9.9.9", *states]
    assert templates_of(later, model) == [
        "Failed password for <*> from <*>",
        "Refused password for zed from <*>",
        *states,
    ]


def test_a_path_keeps_its_few_words_and_loses_its_many():
    few = [f"/api/{name}" for name in NAMES[:12]] + [f"/{name}" for name in NAMES]
    assert templates_of(few) == few
    many = [f"/users/{name}/{page}" for name in NAMES for page in ("posts", "likes")] + ["/users/me/posts"] * 50
    assert set(templates_of(many)) == {"/users/<*>/posts", "/users/<*>/likes", "/users/me/posts"}


def test_a_program_keeps_its_digits_and_a_numbered_host_does_not():
    texts = ["python3 -V", "md5sum -c", *(f"node{n} went away" for n in range(5))]
    assert set(templates_of(texts)) == {"python3 -V", "md5sum -c", "<*> went away"}


def test_a_users_mask_goes_first():
    texts = ["closed ticket-AB", "closed ticket-XYZ"]
    assert templates_of(texts, learned(texts, "ticket-[A-Z]+")) == ["closed <*>"] * 2 != templates_of(texts)


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.lists(st.lists(st.sampled_from(["a", "to", "by", "x=y", "7", "/", '"', "<*>"]), min_size=1, max_size=5)))
def test_the_order_of_lines_plays_no_part_and_every_line_gets_a_template(lines):
    texts = [" ".join(words) for words in lines]
    assert learned(texts) == learned(random.Random(0).sample(texts, len(texts)))
    assert all(templates_of(texts))


def test_advice_is_for_text_with_ids_and_not_for_bare_ids_or_names():
    assert "--templates" in advice(pa.array([f"/order/{n}" for n in range(100)]), 0.5, "path")[0]
    assert not advice(pa.array([f"/order/{n}" for n in range(100)]), 0.01, "path")
    assert not advice(pa.array([f"B00{n}" for n in range(100)]), 0.5, "product")
    assert not advice(pa.array(NAMES), 0.5, "artist")
