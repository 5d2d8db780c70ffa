import io
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from conftest import close
from matplotlib import pyplot

import lmx
from lmx import plots

matplotlib.use("Agg")
X, F, G = "$x_{<b>$", "_f $\\bad{ $", "<script>"


@pytest.fixture(scope="module")
def results():
    """One of everything, under names that HTML and matplotlib would like to interpret."""
    data = lmx.datasets.load("sleepstudy").rename(columns={"Days": X, "Subject": G})
    data[F] = np.array(["$1^^2$", "_<i>", "\x1b[31m"])[np.arange(180) % 3]
    data["half"] = np.where(data[G] > 335, "$a$", "b")
    side = f"Reaction ~ `{X}` + `{F}` * half"
    linear, mixed, path = lmx.lm(side, data), lmx.lmer(f"{side} + (`{X}` | `{G}`)", data), lmx.lasso(side, data)
    plan = lmx.designs.split_plot({F: ["$1^^2$", "b"]}, 2, 3, seed=0)
    return {
        "lm": linear,
        "lmer": mixed,
        "gls": lmx.gls(side, data, correlation=lmx.AR1(G), variance=lmx.VarByGroup(F)),
        "path": path,
        "point": path.at(1),
        "ridge": lmx.ridge(side, data),
        "pcr": lmx.pcr(side, data),
        "pca": lmx.pca(data, ["Reaction", X]),
        "cv": lmx.cross_validate(path, 3),
        "rivals": lmx.cross_validate([linear, path.at(1)], 3),
        "selection": lmx.bootstrap(path, 4),
        "bootstrap": lmx.bootstrap(linear, 200),
        "refit": lmx.refit(linear, lmx.simulate(linear, 3)),
        "test": lmx.permutation_test(linear, X, 200),
        "hypothesis": lmx.hypothesis(mixed, f"{X} = 0"),
        "ellipsoid": lmx.confidence_ellipsoid(linear, ["Intercept", X]),
        "anova": lmx.anova(mixed),
        "means": lmx.emmeans(linear, F, by="half"),
        "profile": lmx.profile(linear),
        "boxcox": lmx.boxcox(linear),
        "report": lmx.diagnose(linear),
        "step": lmx.step(linear),
        "subsets": lmx.best_subsets(linear),
        "ems": lmx.ems_anova(f"Reaction ~ `{F}` + (1 | `{G}`)", data),
        "plan": plan,
        "description": lmx.designs.describe(plan),
        "power": lmx.power.t_test(1, n=9),
        "simulated": lmx.power.simulate(plan.formula, plan, F, {}, 1, {"block": 1, "whole_plot": 1}, 20),
    }


def test_every_result_prints_as_text_and_as_html_with_labels_kept_as_text(results):
    for name, result in results.items():
        tags, parser = set(), HTMLParser()
        parser.handle_starttag = lambda tag, attributes, tags=tags: tags.add(tag)
        parser.feed(page := result._repr_html_())
        assert tags <= {"div", "b", "table", "thead", "tbody", "tr", "th", "td", "style"} and "{<b>" not in page, name
        assert "object at" not in repr(result) and "\x1b" not in repr(result) and len(repr(result)) > 30, name
    assert "&lt;script&gt;" in results["lmer"]._repr_html_()


FIGURES = {
    **{f"residuals of {kind}": (plots.residuals, kind) for kind in ("lm", "lmer", "gls")},
    "influence": (plots.influence, "lmer"),
    "added variable": (plots.added_variable, "lm", X),
    "partial residuals": (plots.partial_residuals, "lm", X),
    "partial residuals of a factor": (plots.partial_residuals, "lm", F),
    "curve": (plots.fitted_curve, "lm", X),
    "curves": (plots.fitted_curve, "lmer", X, F),
    "interaction": (plots.interaction, "lm", "half", F),
    "means": (plots.means, "means"),
    "pairs": (plots.pairs, "means"),
    "caterpillar": (plots.caterpillar, "lmer"),
    "shrinkage": (plots.shrinkage, "lmer"),
    "boxcox": (plots.boxcox, "boxcox"),
    "profile": (plots.profile, "profile"),
    "bootstrap": (plots.bootstrap, "bootstrap"),
    "null distribution": (plots.bootstrap, "test"),
    **{f"path of {kind}": (plots.path, kind) for kind in ("path", "pcr")},
    **{kind: (plots.cross_validation, kind) for kind in ("cv", "rivals")},
    "scree": (plots.scree, "pca"),
    "subsets": (plots.subsets, "subsets"),
    "layout": (plots.layout, "plan"),
}


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", FIGURES)
def test_every_figure_renders_and_draws_on_the_axes_given(name, results):
    draw, source, *arguments = FIGURES[name]
    own = np.ravel(draw(results[source], *arguments))
    own[0].figure.savefig(io.BytesIO(), dpi=30)
    given = np.ravel(pyplot.subplots(1, len(own))[1])
    drawn = np.ravel(draw(results[source], *arguments, ax=given if len(own) > 1 else given[0]))
    assert list(drawn) == list(given) and all(ax.has_data() for ax in given) and len(pyplot.get_fignums()) == 2
    pyplot.close("all")
    with pytest.raises(lmx.LmxError):
        draw(3.5, *arguments)


def test_figures_show_the_results_numbers(results):
    fit = results["lm"]
    close(plots.residuals(fit)[0].collections[0].get_offsets(), np.c_[fit.fitted, fit.residuals])
    bars = np.array(plots.means(results["means"]).collections[0].get_segments())
    close(bars[..., 0], results["means"].table[["lower", "upper"]])
    powers = [lmx.power.t_test(1, n=n) for n in (5, 10)]
    close(plots.power(powers).lines[0].get_xydata(), [[each.n, each.power] for each in powers])
    pyplot.close("all")


def test_a_table_of_pairs_is_not_adjusted_again():
    table = lmx.emmeans(lmx.lm("score ~ Machine", lmx.datasets.load("Machines")), "Machine").pairs("none")
    with pytest.warns(lmx.LmxWarning, match="adjust is not used"):
        plots.pairs(table, "bonferroni")
