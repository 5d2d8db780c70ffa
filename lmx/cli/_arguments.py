"""The command line's arguments and help."""

import argparse
import os
from typing import Any

_EXAMPLES = [
    'fit sleepstudy "Reaction ~ Days + (Days | Subject)" --bootstrap 10000',
    'fit Oats "yield ~ Variety * nitro + (1 | Block/Variety)" --anova --means nitro',
    'fit trial.xlsx "log(`leaf area`) ~ dose" --output results.csv --plot check.png',
    'fit cbpp "cbind(incidence, size - incidence) ~ period + (1 | herd)" --family binomial',
    'cv mtcars "mpg ~ ." --model lasso',
    'cv mtcars "am ~ wt + hp" --family binomial --l1-ratio 0.5,1 --score auc --stratify --folds 5 --nested',
    'fit sleepstudy "Reaction ~ Days + (1 | Subject)" --save sleep.lmx',
    "predict sleep.lmx new.csv --interval prediction --new-groups --output predicted.csv",
    "datasets",
]
_SIDES = {"zero": "extra zeros", "hurdle": "all zeros", "dispersion": "the family's own parameter"}
READING_OPTIONS: dict[str, dict[str, Any]] = {
    "sep": {"metavar": "CHAR", "help": "what separates the cells: a character, 'tab' or 'space'"},
    "decimal": {"metavar": "MARK", "choices": [".", ","], "help": "the decimal mark, '.' or ','"},
    "encoding": {"metavar": "NAME", "help": "the text's encoding, such as cp1250"},
    "header": {"metavar": "LINE", "type": int, "help": "the line that names the columns; 0 if none does"},
    "footer": {"metavar": "ROWS", "type": int, "help": "how many last rows are notes or totals"},
    "skip": {
        "metavar": "LINE",
        "type": int,
        "action": "append",
        "default": [],
        "help": "leave out a line (repeatable)",
    },
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet, by name or by number from 1"},
    "na": {
        "metavar": "TEXT",
        "action": "append",
        "default": [],
        "help": "a further spelling of a missing value (repeatable)",
    },
    "text": {"metavar": "COLUMN", "action": "append", "default": [], "help": "keep a column as labels (repeatable)"},
}


def _path(text: str) -> str:
    """Every path is expanded here, once, so that the guards and the readers mean the same file."""
    return os.path.expanduser(text)


def _numbers(text: str) -> float | list[float]:
    try:
        return list(map(float, text.split(","))) if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number, or several with commas between") from None


def _examples(command: str) -> str:
    return "examples:\n" + "\n".join(
        f"  lmx {line}".replace('"', "'") for line in _EXAMPLES if line.startswith(command)
    )


def parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    from .. import __version__

    top = argparse.ArgumentParser(
        prog="lmx",
        description="Linear and linear mixed models from R's formulas.",
        epilog=_examples(""),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"lmx {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    fit = _model_command(commands, "fit", "fit a linear or mixed model, and bootstrap it")
    fit.add_argument("--ml", action="store_true", help="fit a mixed model by maximum likelihood, not REML")
    fit.add_argument("--nodes", type=int, metavar="K", help="the points of quadrature in a generalised mixed model")
    anova = "add an analysis of variance of TYPE 1, 2 or 3 (default: 1 for a linear model, else 3)"
    fit.add_argument("--anova", nargs="?", type=int, const=0, choices=[1, 2, 3], metavar="TYPE", help=anova)
    means = "add the marginal means of FACTOR (a:b for cell means) and their pairwise differences"
    fit.add_argument("--means", action="append", default=[], metavar="FACTOR", help=means)
    ddf = "the denominator df of a mixed model's --anova, --means and --output (default: satterthwaite)"
    fit.add_argument(
        "--ddf", choices=["satterthwaite", "kenward-roger", "asymptotic"], default="satterthwaite", help=ddf
    )
    fit.add_argument("--bootstrap", type=int, metavar="N", help="add intervals from N bootstrap replicates")
    methods = ["parametric", "residual", "wild", "case"]
    fit.add_argument("--method", choices=methods, help="how to bootstrap (default: parametric)")
    intervals = "add intervals for all parameters; calibrated ones hold their level with few groups"
    fit.add_argument("--intervals", choices=["calibrated", "profile"], help=intervals)
    fit.add_argument("--level", type=float, default=0.95, help="the intervals' level (default: 0.95)")

    many = fit.add_argument_group("many responses", "The formula's left side may then be empty, as in '~ x + (1 | g)'.")
    responses = "fit each column of FILE as the response; its rows are those of DATA"
    many.add_argument("--responses", metavar="FILE", type=_path, help=responses)
    many.add_argument(
        "--test", action="append", default=[], metavar="TERM", help="what to test in each (default: every term)"
    )

    cv = _model_command(commands, "cv", "cross-validate a shrinkage path or a model")
    models = ["lasso", "group_lasso", "ridge", "pcr", "lm", "lmer", "glm", "glmer"]
    cv.add_argument("--model", choices=models, default="lasso", help="what to cross-validate (default: lasso)")
    cv.add_argument("--folds", default="10", metavar="K", help="a count, 'loo', or a column of labels (default: 10)")
    cv.add_argument("--repeats", type=int, default=1, metavar="R", help="how often to draw the folds (default: 1)")
    cv.add_argument("--groups", metavar="COLUMN", help="keep the rows of each group in one fold")
    cv.add_argument("--stratify", action="store_true", help="give each fold its share of the response's classes")
    forward = "predict each fold from earlier rows: in the file's order, or in that of COLUMN"
    cv.add_argument("--forward", nargs="?", const=True, default=False, metavar="COLUMN", help=forward)
    scores = ["mse", "mae", "deviance", "brier", "error", "auc"]
    cv.add_argument("--score", choices=scores, help="what judges the predictions (default: mse, or the deviance)")
    cv.add_argument("--nested", action="store_true", help="add the score of choosing the best and then predicting")
    ratio = "the lasso's share of an elastic net; or several to choose from, as 0.2,0.6,1 (default: 1)"
    cv.add_argument("--l1-ratio", type=_numbers, metavar="A", help=ratio)
    cv.add_argument("--lower", type=float, metavar="B", help="the lasso's least coefficient: 0 forbids negative ones")
    cv.add_argument("--upper", type=float, metavar="B", help="the lasso's greatest coefficient")

    _predict_command(commands)
    commands.add_parser("datasets", help="list the data sets that ship with lmx")
    return top


def _command(commands: argparse._SubParsersAction, name: str, summary: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary.capitalize() + ".",
        epilog=_examples(name),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def _add_data(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "data",
        metavar="DATA",
        type=_path,
        help="a file of text, Excel, Parquet, SPSS, Stata, SAS or R; or a name from 'lmx datasets'",
    )
    reading = command.add_argument_group("reading DATA", "Needed only where the file itself does not settle these.")
    for flag, settings in READING_OPTIONS.items():
        reading.add_argument(f"--{flag}", **settings)
    command.add_argument("--output", metavar="FILE", type=_path, help="also write the results to a .csv or .json file")
    command.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")


def _predict_command(commands: argparse._SubParsersAction) -> None:
    command = _command(commands, "predict", "predict new rows from a saved model")
    command.add_argument("saved", metavar="MODEL", type=_path, help="a file from --save, or from lmx.save")
    _add_data(command)
    command.add_argument("--interval", choices=["confidence", "prediction"], help="for the mean, or a new response")
    command.add_argument("--level", type=float, help="the intervals' level (default: 0.95)")
    command.add_argument("--weights", metavar="COLUMN", help="the new rows' precisions or trials")
    command.add_argument("--scale", choices=["response", "link"], help="a generalised model's (default: response)")
    no_random = "leave out the groups' own effects"
    command.add_argument("--no-random", dest="random", action="store_const", const=False, help=no_random)
    new_groups = "admit groups that the fit has not seen, with the effect zero"
    command.add_argument("--new-groups", action="store_const", const="population", help=new_groups)


def _model_command(commands: argparse._SubParsersAction, name: str, summary: str) -> argparse.ArgumentParser:
    command = _command(commands, name, summary)
    _add_data(command)
    command.add_argument("formula", metavar="FORMULA", help='an R formula in quotes, such as "y ~ x + (1 | g)"')
    command.add_argument("--weights", metavar="COLUMN", help="the column of precision weights, or of trials")
    command.add_argument("--family", metavar="NAME", help="a generalised model's, as for lmx.glm: binomial, poisson…")
    command.add_argument("--link", metavar="NAME", help="the family's link, such as probit or log")
    for side, what in _SIDES.items():
        command.add_argument(f"--{side}", metavar="FORMULA", help=f"a formula such as '~ x' for {what}")
    command.add_argument("--seed", type=int, default=0, help="the seed of anything random (default: 0)")
    command.add_argument("--plot", metavar="FILE", type=_path, help="also draw them, to a .png, .pdf or .svg file")
    save = "keep the model, with any bootstrap or cross-validation, for 'lmx predict' and lmx.load"
    command.add_argument("--save", metavar="FILE", type=_path, help=save)
    checkpoint = "keep a long batch's results as they finish, so that the same command goes on after a kill"
    command.add_argument("--checkpoint", metavar="FILE", type=_path, help=checkpoint)
    return command
