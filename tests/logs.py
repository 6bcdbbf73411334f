"""An event log, and its features as pandas and scikit-learn make them."""

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import Ridge
from sklearn.preprocessing import MultiLabelBinarizer

ZONE = "Europe/Berlin"
TAGS = ["sale", "new", "größe", "🔥", "a b", "NA"]
WORDS = ["cheap", "Shoes", "SHOES", "École", "école", "red,", "(blue)", "x-ray", "7", "🔥", "❤️love"]


def log(n=600, seed=0):
    """Its times span both changes of daylight-saving time, with many rows at each."""
    rng = np.random.default_rng(seed)
    changes = pd.to_datetime(["2024-03-31 01:00", "2024-10-27 01:00"], utc=True)
    spread = np.where(rng.random(n) < 0.5, 3 * 3600, 300 * 86400)
    ts = changes[rng.integers(2, size=n)] + pd.to_timedelta(rng.integers(-spread, spread), "s")
    tags = [rng.choice(TAGS, rng.integers(5)).tolist() for _ in range(n)]
    query = [" ".join(rng.choice(WORDS, rng.integers(6))) for _ in range(n)]
    frame = pd.DataFrame(
        {
            "ts": ts.tz_convert(ZONE).as_unit("us"),
            "tags": [None if i % 11 == 3 else own for i, own in enumerate(tags)],
            "codes": [rng.integers(5, size=rng.integers(3)).tolist() for _ in range(n)],
            "piped": ["| ".join(own) for own in tags],
            "query": [None if i % 13 == 5 else own for i, own in enumerate(query)],
            "country": rng.choice(["DE", "FR", "US"], n),
            "age": rng.integers(10, 60, n),
            "price": rng.normal(1, 1, n),
        }
    )
    frame["y"] = frame.price + frame.piped.str.count("sale") + frame.ts.dt.hour / 9
    frame["y"] += rng.normal(size=n) + frame["query"].fillna("").str.count("cheap")
    frame["click"] = 1 * (rng.random(n) < expit(frame.y - 3))
    return frame


def table(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def sets(cells):
    return MultiLabelBinarizer().fit_transform([[] if c is None else c for c in cells])


def counts(texts, **options):
    vectorizer = CountVectorizer(token_pattern=r"\w+", **options)
    return vectorizer.fit_transform(texts.fillna("")).toarray()


def dummies(values):
    return pd.get_dummies(values, drop_first=True).to_numpy(float)


def crossed(first, second):
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def bands(values, edges, **options):
    return dummies(pd.cut(values, [-np.inf, *edges, np.inf], **options))


def ridge_predictions(parts, y):
    X = np.column_stack(parts)
    return Ridge(solver="svd").fit(X, y).predict(X)


_PARTS = ("year", "quarter", "month", "day", "dayofyear", "weekday", "hour", "minute")
TERMS = {
    "C(tags)": lambda f: [sets(f.tags)],
    "tags + price": lambda f: [sets(f.tags), f.price],
    "C(codes)": lambda f: [sets(f.codes)],
    "C(piped, sep='|')": lambda f: [sets(f.piped.map(lambda t: t.split("| ") if t else []))],
    "C(tags) * country": lambda f: [
        sets(f.tags),
        dummies(f.country),
        crossed(sets(f.tags), dummies(f.country)),
    ],
    "C(tags):price": lambda f: [sets(f.tags) * f.price.to_numpy()[:, None]],
    "C(codes):words(query)": lambda f: [crossed(sets(f.codes), counts(f["query"]))],
    "words(query)": lambda f: [counts(f["query"])],
    "words(query, binary=True)": lambda f: [counts(f["query"], binary=True)],
    "words(query, pairs=True)": lambda f: [counts(f["query"], ngram_range=(1, 2))],
    " + ".join(f"{part}(ts)" for part in (*_PARTS, "week")): lambda f: [
        *(getattr(f.ts.dt, part) for part in _PARTS),
        f.ts.dt.isocalendar().week.astype(int),
    ],
    "C(weekday(ts)) + C(hour(ts))": lambda f: [dummies(f.ts.dt.weekday), dummies(f.ts.dt.hour)],
    "C(hour(ts, tz='America/St_Johns'))": lambda f: [
        dummies(f.ts.dt.tz_convert("America/St_Johns").dt.hour)
    ],
    "C(hour(ts, tz='-03:30'))": lambda f: [dummies(f.ts.dt.tz_convert("-03:30").dt.hour)],
    "I(ts >= '2024-10-27 01:30')": lambda f: [f.ts >= "2024-10-27 01:30"],
    "cut(age, [18, 25, 40])": lambda f: [bands(f.age, [18, 25, 40])],
    "cut(age, [18, 25, np.inf], right=False):price": lambda f: [
        pd.get_dummies(pd.cut(f.age, [0, 18, 25, 99], right=False)).mul(f.price, axis=0)
    ],
}
