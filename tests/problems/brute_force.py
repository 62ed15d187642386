"""A second opinion on the oracles, from a problem's own text and records, by the slowest and plainest way.

It suits an instant margin of a formula with normal errors. Parameters with a plain normal prior must enter
linearly, unless named in `gridded`: they go into one dense covariance. The others go on an even grid.
"""

import ast
import operator
import tomllib

import numpy as np
from scipy.special import ndtr

from problems.ingredients import Prior
from problems.oracles import DEPTH, REACH, normalised

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sin": np.sin, "abs": np.abs, "max": np.maximum}


def _value(node, names):
    match node:
        case str():
            return _value(ast.parse(node, mode="eval").body, names)
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return _value(names[name], names)
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand, names)
        case ast.BinOp(left, operation, right):
            return _OPERATORS[type(operation)](_value(left, names), _value(right, names))
        case ast.Compare(left, [ast.Gt()], [right]):
            return 1.0 * (_value(left, names) > _value(right, names))
        case ast.Call(ast.Name(name), arguments):
            return _FUNCTIONS[name](*(_value(argument, names) for argument in arguments))
    return node


class BruteForce:
    def __init__(self, problem, gridded=()):
        self._model = tomllib.loads(problem.text)["models"]["member"]
        priors = {name: Prior(**settings) for name, settings in self._model["parameters"].items()}
        self._linear = {
            name: prior
            for name, prior in priors.items()
            if prior.settings["dist"] == "normal" and "lower" not in prior.settings and name not in gridded
        }
        self._gridded = {name: prior for name, prior in priors.items() if name not in self._linear}
        self._records = [record for step in problem.steps for record in step.records]

    def final_probability(self, limit, horizon):
        counts = [20_000] if len(self._gridded) < 2 else [500, 500]
        axes = [np.linspace(-REACH, REACH, count) for count in counts]
        for _ in range(2):
            scores = [axis.ravel() for axis in np.meshgrid(*axes)]
            log_weights, chances = self._on_grid(scores, limit, horizon)
            held = log_weights > log_weights.max() - DEPTH
            axes = [
                np.linspace(one[held].min() - 0.05, one[held].max() + 0.05, count)
                for one, count in zip(scores, counts, strict=True)
            ]
        return float(normalised(log_weights) @ chances)

    def _on_grid(self, scores, limit, horizon):
        given = {name: prior(one) for (name, prior), one in zip(self._gridded.items(), scores, strict=False)}
        centres = {name: prior.moments[0] for name, prior in self._linear.items()}
        # The margin is treated as one more reading, which has no error and has not been made.
        terms = [
            (record, seen["of"], seen["sd"], record[channel])
            for record in self._records
            for channel, seen in self._model["observe"].items()
            if channel in record
        ]
        terms.append(
            ({"age": self._records[-1]["age"] + horizon}, self._model["limits"][limit]["margin"], 0, 0)
        )

        def column(part, changes):
            names = self._model.get("define", {}) | given | centres | changes
            return np.column_stack(
                np.broadcast_arrays(*(_value(term[part], names | term[0]) for term in terms))
            )

        def shared(array):
            return array[:1] if np.allclose(array, array[:1], rtol=1e-9, atol=1e-9) else array

        means, ages = column(1, {}), np.array([term[0]["age"] for term in terms])
        covariance = shared(column(2, {}))[:, None] ** 2 * np.eye(len(terms))
        for name, prior in self._linear.items():
            slopes = shared(column(1, {name: centres[name] + 1}) - means)
            own = prior.moments[1] ** 2 + prior.drift**2 * np.minimum.outer(ages, ages)
            covariance = covariance + slopes[:, None] * slopes[..., None] * own
        misfits = np.array([term[3] for term in terms[:-1]]) - means[:, :-1]
        root = np.linalg.cholesky(
            covariance[:, :-1, :-1] * (1 + 1e-13 * np.eye(len(terms) - 1))
        )  # noise can be 0
        whitener = np.linalg.inv(root)
        white, loading = (whitener @ misfits[..., None])[..., 0], (whitener @ covariance[:, :-1, -1:])[..., 0]
        log_weights = -(white**2).sum(axis=1) / 2 - np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1)
        sds = np.sqrt(np.maximum(covariance[:, -1, -1] - (loading**2).sum(axis=1), 1e-30))
        chances = ndtr(-(means[:, -1] + (loading * white).sum(axis=1)) / sds)
        return log_weights - sum(one**2 for one in scores) / 2, np.broadcast_to(chances, scores[0].shape)
