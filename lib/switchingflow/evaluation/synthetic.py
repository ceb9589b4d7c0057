"""A Pinterest-shaped log with planted social likes, and the demo's takeover and purchasing process.

Users have three favourite themes and browse in sessions. They have pet facets and return to their own earlier
categories, neither of which SwitchingFlow can express. Everything is a function of the seed and the user's number.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.special

from switchingflow.data.sequences import offsets_of, ranges
from switchingflow.kernels.support import rng

THEMES = (
    "Baking, Fashion, Interiors, Travel, Weddings, Gardening, Fitness, Crafts, Photography, Parenting, Hair, Makeup, "
    "Vegan food, Dogs, Cats, Books, Tattoos, Architecture, Painting, Knitting, Cocktails, Camping, Jewellery, Yoga, "
    "Cars, Film, Teaching, Woodwork, Coffee, Cycling, Gaming, Typography, Barbecue, Horses, Astronomy, Motorbikes, "
    "Pottery, Fishing, Guitars, Sailing, Chess"
).split(", ")
FACETS = ("ideas", "how-to", "shops", "photos", "blogs", "reviews", "videos", "news", "history")
CATEGORIES = [f"{theme} {facet}" for theme in THEMES for facet in FACETS]
KINDS = ("pin", "repin", "like")
KIND_SHARES = (0.2, 0.512, 0.288)
FRIEND_STEPS = np.array([1, 7, 43, 211])
FRIENDLY_SHARE = 0.04  # of ordinary likes, whatever their category
TAKEOVER_EVENTS = 40
DAY = pd.Timedelta(days=1)
START, YEAR = 1_767_225_600, 365 * 86_400


def _choice(weights: np.ndarray | tuple[float, ...], draws: np.ndarray) -> np.ndarray:
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, draws * cumulative[-1])


def _names(users: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise("u", pa.array(users).cast(pa.string()), "")


def friends(users: np.ndarray, n_users: int) -> pa.RecordBatch:
    """Each pair once; friendship is mutual."""
    pairs = np.column_stack([np.repeat(users, len(FRIEND_STEPS)), (users[:, None] + FRIEND_STEPS).ravel() % n_users])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return pa.record_batch({"user": _names(pairs[:, 0]), "friend": _names(pairs[:, 1])})


def events(users: np.ndarray, n_users: int, social_rate: float, seed: int) -> pa.RecordBatch:
    """The events of the numbered users; `label` marks the planted likes."""

    def draw(purpose: str, who: np.ndarray, index: np.ndarray | int = 0) -> np.ndarray:
        return rng.uniforms(
            who.astype(np.uint64), np.broadcast_to(index, who.shape).astype(np.int64), rng.salt(seed, purpose)
        )

    def favourite_theme(who: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return _choice(theme_weights, draw("favourite", who, _choice((0.6, 0.27, 0.13), draws)))

    theme_weights, facet_weights = (1 / (np.arange(len(names)) + 3) for names in (THEMES, FACETS))
    lengths = np.minimum(1 + np.exp(2.0 + 1.15 * scipy.special.ndtri(draw("activity", users))), 20_000).astype(np.int64)
    who, at = np.repeat(users, lengths), ranges(np.zeros_like(lengths), lengths)
    firsts = np.repeat(offsets_of(lengths)[:-1], lengths)

    opens_session = (at == 0) | (draw("session", who, at) < 0.2)
    session = np.cumsum(opens_session)
    session -= session[firsts]
    wanders = draw("wander", who, session) < 0.03
    theme_draws = draw("theme", who, session)
    theme = np.where(wanders, _choice(theme_weights, theme_draws), favourite_theme(who, theme_draws))
    facet_draws = np.where(draw("habit", who, at) < 0.35, draw("pet facet", who, theme), draw("facet", who, at))
    category = theme * len(FACETS) + _choice(facet_weights, facet_draws)
    earlier = firsts + (draw("earlier", who, at) * at).astype(np.int64)
    category = np.where(draw("return", who, at) < 0.12, category[earlier], category)

    kind = _choice(KIND_SHARES, draw("kind", who, at))
    steps = np.concatenate([FRIEND_STEPS, -FRIEND_STEPS])
    friend = (who + steps[(draw("friend", who, at) * len(steps)).astype(np.int64)]) % n_users
    social = (kind == KINDS.index("like")) & (draw("social", who, at) < social_rate) & (friend != who)
    friends_category = favourite_theme(friend, draw("their theme", who, at)) * len(FACETS) + _choice(
        facet_weights, facet_draws
    )
    stranger = (draw("owner", who, at) * n_users).astype(np.int64)
    owner = np.where(social | (draw("friendly", who, at) < FRIENDLY_SHARE), friend, stranger)

    pause = np.where(opens_session, 4 * YEAR / (np.repeat(lengths, lengths) + 8), 90)
    elapsed = np.cumsum(1 + (-np.log(draw("gap", who, at)) * pause).astype(np.int64))
    seconds = START + elapsed - elapsed[firsts] + (draw("joined", who) * YEAR / 4).astype(np.int64)
    columns = {
        "user": _names(who),
        "time": pa.array(seconds * 1_000_000, pa.timestamp("us", "UTC")),
        "action": pa.array(CATEGORIES).take(np.where(social, friends_category, category)),
        "kind": pa.array(KINDS).take(kind),
        "owner": _names(np.where(kind == KINDS.index("pin"), who, owner)),
        "label": social,
    }
    return pa.record_batch(columns)


def takeover(n_users: int, seed: int) -> pa.Table:
    """Likes that follow a busy user's last event, in another busy user's taste."""
    log = events(np.arange(min(n_users, 200)), n_users, 0, seed).to_pandas()
    victim, *others = log.user.value_counts().index[:20]
    own = log[log.user == victim]
    impostor = log[log.user.isin(others)].action.isin(own.action).groupby(log.user).mean().idxmin()
    likes = log[log.user == impostor].head(TAKEOVER_EVENTS)
    times = own.time.max() + likes.time.diff().fillna(DAY).clip(upper=DAY).cumsum()  # any faster would be a flood
    return pa.Table.from_pandas(likes.assign(user=victim, time=times, kind="like", label=True), preserve_index=False)


def purchases(n_cases: int, seed: int) -> pa.Table:
    """Cases of a purchasing process. The last tenth are `new`, and the very last is paid where it needs approval."""
    random, rows = np.random.default_rng(seed), []
    for case in range(n_cases):
        steps = ["request", *(["get quotes"] if random.random() < 0.5 else []), "check budget"]
        steps += (["reject", "revise"] if random.random() < 0.2 else []) + ["approve" if case < n_cases - 1 else "pay"]
        steps += ["order", "receive goods", "receive invoice", "pay", "close"]
        seconds = START + 3600 * case + np.cumsum(random.integers(600, 7200, len(steps)))
        rows += [(f"case-{case}", time, step, case >= 0.9 * n_cases) for time, step in zip(seconds, steps)]
    cases, times, actions, new = zip(*rows)
    instants = pa.array(np.array(times) * 1_000_000, pa.timestamp("us", "UTC"))
    return pa.table({"user": cases, "time": instants, "action": actions, "new": new})
