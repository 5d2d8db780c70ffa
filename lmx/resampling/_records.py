"""The results of resampling as plain records, and back. Each holds the record of the fit that it came from."""

from collections.abc import Callable
from typing import Any

from ..models.core._part import part_of
from ..models.core._resampling_parts import ManyTargets, Validation
from ..models.paths._parts import Tuned
from ..storage._values import Record
from ._intervals import Bootstrap
from ._nested import Nested
from ._path_bootstrap import PathBootstrap
from ._replicates import Refitted
from ._response_tests import Given
from ._scheme import Rerun, Scheme
from ._scores import Score
from ._splits import Splits
from ._targets import TargetsValidation
from ._validation import CrossValidation

_REFITS = ("draws", "loglik", "status")


def _fields(result: Any, *names: str) -> Record:
    return {name: getattr(result, name) for name in names}


def _sweep_record(result: CrossValidation | TargetsValidation) -> Record:
    nested = result.nested and _fields(result.nested, "estimate", "se", "chosen")
    return {"seed": result.seed, "splits": result._splits.record(), "nested": nested}


def resampled_record(result: Any, of_model: Callable[[Any], Record]) -> Record | None:
    """None for anything else."""
    own: Record
    match result:
        case Bootstrap():
            own = {"infinite": result._infinite, "replicate_se": result._replicate_se, "se": result._se}
            scheme = result._rerun.scheme._asdict() | {"by_rows": result._rerun.by_rows}
            shown = _fields(result, *_REFITS, "estimate")
            return {"kind": "bootstrap", "fit": of_model(result.fit), "scheme": scheme} | shown | own
        case Refitted() if result._given is not None:
            given = {"fit": of_model(result._given.fit), "responses": result._given.y}
            return {"kind": "refit"} | given | _fields(result, *_REFITS)
        case PathBootstrap():
            own = {"fit": of_model(result._path.fit), "draws": result._draws}
            return {"kind": "path bootstrap"} | own | _fields(result, "status", "seed")
        case CrossValidation():
            own = {"fits": [of_model(each.fit) for each in result._candidates], "sign": result._sign}
            shown = _fields(result, "table", "unseen") | {"predictions": result.predictions.to_numpy()}
            return {"kind": "cross-validation"} | own | shown | _sweep_record(result)
        case TargetsValidation():
            own = {"fit": of_model(result._targets.fit), "score": result._score.name, "sign": result._score.sign}
            return {"kind": "targets' cross-validation"} | own | _fields(result, "scores", "se") | _sweep_record(result)
    return None


def resampled_from(record: Record, model_from: Callable[[Record], Any]) -> Any:
    """None for the record of anything else."""
    nested = record.get("nested") and Nested(**record["nested"])
    match record["kind"]:
        case "bootstrap":
            return _bootstrap_from(record, model_from(record["fit"]))
        case "refit":
            given = Given(model_from(record["fit"]), record["responses"], None)
            return Refitted(*(record[name] for name in _REFITS), _given=given)
        case "path bootstrap":
            return PathBootstrap(record["status"], record["seed"], Tuned(model_from(record["fit"])), record["draws"])
        case "cross-validation":
            candidates = [part_of(model_from(each), Validation, "load") for each in record["fits"]]
            table, unseen, predictions, sign = (record[name] for name in ("table", "unseen", "predictions", "sign"))
            splits = Splits.of_record(record["splits"])
            return CrossValidation(table, unseen, record["seed"], candidates, splits, predictions, sign, nested)
        case "targets' cross-validation":
            targets = part_of(model_from(record["fit"]), ManyTargets, "load")
            splits, score = Splits.of_record(record["splits"]), Score(record["score"], sign=record["sign"])
            return TargetsValidation(record["scores"], record["se"], record["seed"], nested, targets, splits, score)
    return None


def _bootstrap_from(record: Record, fit: Any) -> Bootstrap:
    scheme = Scheme(*(record["scheme"][name] for name in Scheme._fields))
    rerun = Rerun(fit, scheme, record["draws"].index, None, by_rows=record["scheme"]["by_rows"])
    shown = {name: record[name] for name in (*_REFITS, "estimate")}
    own = {"_se": record["se"], "_replicate_se": record["replicate_se"], "_infinite": record["infinite"]}
    return Bootstrap(**shown, method=scheme.name, seed=scheme.seed, **own, _rerun=rerun)
