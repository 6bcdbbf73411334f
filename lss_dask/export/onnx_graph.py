"""Expressions as an ONNX graph of standard operators, in double precision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, reduce, singledispatchmethod
from typing import Any

import numpy as np

from lss_dask import __version__
from lss_dask.errors import InputError
from lss_dask.export import expression as tree
from lss_dask.export.categories import with_decomposed
from lss_dask.export.dialects import SPACE_CLASS
from lss_dask.export.expression import VOID, Value, unused_name
from lss_dask.export.scoring import Scoring

_OPSETS = {"": 20, "ai.onnx.ml": 4}  # the first with operators for text
_IR_VERSION = 9
_OPERATORS = {
    **{"+": "Add", "-": "Sub", "*": "Mul", "/": "Div", "ln": "Log", "=": "Equal"},
    **{"<": "Less", "<=": "LessOrEqual", ">": "Greater", ">=": "GreaterOrEqual"},
}
_EDGE = rf"({SPACE_CLASS}|[\x00\x{{feff}}])"


def to_onnx(scoring: Scoring, output: str | None = None, label: Any = None) -> Any:
    """An `onnx.ModelProto`. Without `output`: the prediction, and any probabilities."""
    try:
        import onnx
    except ImportError:
        raise InputError("ONNX needs the onnx package: install lss-dask's extra `onnx`") from None
    outputs = {output or "prediction": scoring.outputs(output or "prediction", label)}
    if output is None and scoring.model.has_probabilities:
        every = range(len(scoring.model.classes or ()))
        outputs["probabilities"] = [scoring.probability(k) for k in every]
    return _Graph(onnx, scoring.names).model(outputs)


class _Graph:
    """Each node's value is a tensor with one element for each row; methods give its name."""

    def __init__(self, onnx: Any, names: Sequence[str]) -> None:
        self._onnx, self._names, self._prefix = onnx, names, unused_name("_", names)
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._inputs: dict[str, Any] = {}
        self._places: dict[tuple[Any, ...], tuple[str, Any]] = {}
        self._written: dict[Value, str] = {}
        self._scalar, self._stacked = cache(self._constant), cache(self._stack)

    def model(self, outputs: Mapping[str, Sequence[Value]]) -> Any:
        helper, results = self._onnx.helper, []
        for name, values in outputs.items():
            is_one = len(values) == 1
            result = self.write(values[0]) if is_one else self._stacked(tuple(values))
            while name in self._names:
                name += "_"
            self._nodes.append(helper.make_node("Identity", [result], [name]))
            is_text = isinstance(values[0], tree.Label) and _labels(values[0]).dtype == object
            results.append(self._tensor(name, is_text, None if is_one else len(values)))
        if not self._inputs:
            raise InputError("the model reads no column, and an ONNX graph needs an input")
        order = {name: k for k, name in enumerate(self._names)}
        inputs = [
            self._inputs[name] for name in sorted(self._inputs, key=lambda n: order.get(n, -1))
        ]
        return helper.make_model(
            helper.make_graph(self._nodes, "lss-dask", inputs, results, self._constants),
            opset_imports=[helper.make_opsetid(*opset) for opset in _OPSETS.items()],
            ir_version=_IR_VERSION,
            producer_name="lss-dask",
            producer_version=__version__,
        )

    def write(self, value: Value) -> str:
        if not isinstance(value, tree.Node):
            return self._scalar(float(value))
        if value not in self._written:
            self._written[value] = self._write(value)
        return self._written[value]

    def _op(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._prefix}n{len(self._nodes)}"
        outputs = [name, name + "_counts"] if operator == "StringSplit" else [name]
        self._nodes.append(self._onnx.helper.make_node(operator, inputs, outputs, **attributes))
        return name

    def _constant(self, value: Any) -> str:
        name = f"{self._prefix}c{len(self._constants)}"
        array = np.asarray(value, object if isinstance(value, str) else None)
        self._constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name

    def _tensor(self, name: str, is_text: bool, width: int | None = None) -> Any:
        kind = self._onnx.TensorProto.STRING if is_text else self._onnx.TensorProto.DOUBLE
        shape = ["rows"] if width is None else ["rows", width]
        return self._onnx.helper.make_tensor_value_info(name, kind, shape)

    def _input(self, name: str, is_text: bool = False, width: int | None = None) -> str:
        tensor = self._tensor(name, is_text, width)
        if not name or self._inputs.setdefault(name, tensor) != tensor:
            raise InputError(
                f"an ONNX input has a name and one type, and the model reads column {name!r} both "
                "as a category and as a number: give it a copy under another name, or export SQL"
            )
        return name

    def _as_column(self, vector: str) -> str:
        return self._op("Unsqueeze", vector, self._constant([1]))

    def _stack(self, values: tuple[Value, ...]) -> str:
        return self._op("Concat", *(self._as_column(self.write(v)) for v in values), axis=1)

    def _column(self, matrix: str, k: int) -> str:
        return self._op("Gather", matrix, self._constant(k), axis=1)

    def _void_if(self, condition: str, value: str) -> str:
        return self._op("Where", condition, self.write(VOID), value)

    def _filled(self, value: str, fill: Any, codes: Sequence[float] = ()) -> str:
        is_missing = self._op("IsNaN", value)
        for code in codes:
            is_missing = self._op("Or", is_missing, self._op("Equal", value, self.write(code)))
        finite = self._void_if(self._op("IsInf", value), value)
        return self._op("Where", is_missing, self._constant(fill), finite)

    def _positions(self, texts: str, keys: Sequence[str]) -> str:
        """Where each text is among the keys, or -1."""
        pairs = {"keys_strings": keys, "values_int64s": range(len(keys))}
        return self._op("LabelEncoder", texts, domain="ai.onnx.ml", default_int64=-1, **pairs)

    def _first_part(self, texts: str, **how: Any) -> str:
        """Each text's first part. Empty texts split into no column, so a blank one is added."""
        parts = self._op("StringSplit", texts, **how)
        return self._column(
            self._op("Concat", parts, self._as_column(self._blank(texts)), axis=1), 0
        )

    def _blank(self, like: str) -> str:
        return self._op("Expand", self._scalar(""), self._op("Shape", like))

    @singledispatchmethod
    def _write(self, node: tree.Node) -> str:
        raise NotImplementedError(node)

    @_write.register
    def _set(self, node: tree.SetSum) -> str:
        raise InputError(f"{node.term} is a set of levels, which ONNX cannot read: export SQL")

    @_write.register
    def _time(self, node: tree.Time) -> str:
        raise InputError(f"column {node.name!r} is read as times, and ONNX has none: export SQL")

    @_write.register
    def _date_part(self, node: tree.DatePart) -> str:
        self.write(node.seconds)
        raise InputError(f"{node.part}() needs a calendar, and ONNX has none: export SQL")

    @_write.register
    def _number(self, node: tree.Number) -> str:
        return self._filled(self._input(node.name), node.fill, node.codes)

    @_write.register
    def _truth(self, node: tree.Truth) -> str:
        value = self._input(node.name)
        is_truth = [self._op("Equal", value, self.write(truth)) for truth in (0.0, 1.0)]
        others = self._void_if(self._op("Not", self._op("IsNaN", value)), self.write(node.fill))
        return self._op("Where", self._op("Or", *is_truth), value, others)

    @_write.register
    def _dot(self, node: tree.Dot) -> str:
        values = self._filled(self._input(node.name, width=len(node.weights)), node.fills)
        return self._column(self._op("MatMul", values, self._constant(node.weights[:, None])), 0)

    @_write.register
    def _level(self, node: tree.Level) -> str:
        text = self._first_part(self._input(node.name, is_text=True), maxsplit=0)  # trims spaces
        level = text
        if node.zeros:
            pattern = rf"-?[0-9]+\.0{{1,{node.zeros}}}"
            is_whole = self._op("RegexFullMatch", text, pattern=pattern)
            digits = self._first_part(text, delimiter=".", maxsplit=1)
            level = self._op("Where", is_whole, digits, text)
        for length in range(node.typed.shortest_time, len(node.typed.zero_time)):
            completed = self._op("StringConcat", text, self._scalar(node.typed.zero_time[length:]))
            is_short = self._op("RegexFullMatch", text, pattern=f".{{{length}}}")
            level = self._op("Where", is_short, completed, level)
        if node.respellings:
            places = self._positions(text, list(node.respellings))
            spelled = self._constant(np.array(list(node.respellings.values()), object))
            is_found = self._op("GreaterOrEqual", places, self._constant(0))
            level = self._op("Where", is_found, self._op("Gather", spelled, places), level)
        return level

    @_write.register
    def _is_missing(self, node: tree.IsMissing) -> str:
        return self._op("Equal", self.write(node.column), self._scalar(""))

    @_write.register
    def _lookup(self, node: tree.Lookup) -> str:
        if (shared := (id(node.keys), *node.columns)) not in self._places:
            self._places[shared] = self._find(node)
        places, homes = self._places[shared]
        return self._op(
            "Gather", self._constant(np.append(node.values[homes], [VOID, 0.0])), places
        )

    def _find(self, node: tree.Lookup) -> tuple[str, Any]:
        """Each row's key: -1 if it is unseen, and -2 if it has white space that stayed on."""
        texts = [self.write(column) for column in node.columns]
        key, mark = texts[0], self._scalar(node.separator)
        for text in texts[1:]:
            key = self._op("StringConcat", self._op("StringConcat", key, mark), text)
        keys, homes = with_decomposed(node.keys)
        places = self._positions(key, keys.to_pylist() or [" "])  # which no trimmed text is
        for text in texts:
            is_padded = self._op("RegexFullMatch", text, pattern=f"(?s){_EDGE}.*|.*{_EDGE}")
            places = self._op("Where", is_padded, self._constant(-2), places)
        return places, homes

    @_write.register
    def _call(self, node: tree.Operation) -> str:
        if node.function == "cos":  # onnxruntime has none for doubles
            sine = tree.call("sin", tree.call("/", node.arguments[0], 2.0))
            return self.write(tree.call("-", 1.0, tree.call("*", 2.0, sine, sine)))
        operator = _OPERATORS.get(node.function, node.function.title())
        first, *rest = map(self.write, node.arguments)
        if not rest:
            return self._op(operator, first)
        return reduce(lambda left, right: self._op(operator, left, right), rest, first)

    @_write.register
    def _cases(self, node: tree.Cases) -> str:
        result = self.write(node.otherwise)
        for condition, value in reversed(node.branches):
            result = self._op("Where", self.write(condition), self.write(value), result)
        return result

    @_write.register
    def _let(self, node: tree.Let) -> str:
        return self.write(node.body)

    @_write.register
    def _softmax(self, node: tree.Softmax) -> str:
        shares = self._op("Softmax", self._stacked(node.margins), axis=1)
        return self._void_if(self._is_void(node.margins), self._column(shares, node.chosen))

    def _is_void(self, margins: Sequence[Value]) -> str:
        return self._op("IsNaN", self.write(margins[0]))

    @_write.register
    def _label(self, node: tree.Label) -> str:
        if len(node.margins) == 1:
            is_second = self.write(tree.call(">", node.margins[0], 0.0))
            chosen = self._op("Cast", is_second, to=self._onnx.TensorProto.INT64)
        else:
            chosen = self._op("ArgMax", self._stacked(node.margins), axis=1, keepdims=0)
        chosen = self._op("Where", self._is_void(node.margins), self._constant(-1), chosen)
        return self._op("Gather", self._constant(_labels(node)), chosen)


def _labels(node: tree.Label) -> Any:
    """The labels as doubles if those are exact, else as texts. A last one marks a void row."""
    if all(isinstance(label, int | float) and float(label) == label for label in node.labels):
        return np.array([*node.labels, VOID], float)
    texts = [label.decode() if isinstance(label, bytes) else str(label) for label in node.labels]
    return np.array([*texts, ""], object)
