"""A finished or unfinished run, and all that can be asked of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parddc.inference.predictions.fitted_run import checked_model, run_predicted, solution_of_draw
from parddc.inference.sets.stored import check_request
from parddc.inference.summaries.posterior import Posterior
from parddc.inference.summaries.reevaluation import evaluate
from parddc.inference.summaries.summary import SetSearch, all_findings, chosen, summarise
from parddc.model.labels import GENERAL_QUANTITIES
from parddc.report.summaries.diagnosis import Diagnosis
from parddc.report.summaries.summary import Summary
from parddc.store.folder import RunFolder
from parddc.support.checks import whole_number
from parddc.support.notebook import html_block, html_paragraph, html_table
from parddc.support.words import plural

if TYPE_CHECKING:
    from xarray import DataTree

    from parddc.likelihood.solver import Solution
    from parddc.model.model import Model
    from parddc.report.figures.catalogue import Figures
    from parddc.report.fits.prediction import Prediction


class Run:
    """A run folder as it stood when first read. To see draws that were added later, open it again.

    `sample` and `open_run` return one.

    Attributes:
        draws: an xarray `DataTree` with the groups posterior and sample_stats, prior once the run has
            finished, and tempering if there were rungs.
        path: the run's folder.
        model: the model that was sampled, without its outcomes or its function.
        finished: whether the run has all the draws that were asked for.
        figures: the report's `Figures`, one method each.

    Example:
        >>> model = parddc.rust(states=5, discount=0.9)
        >>> counts = 50 * parddc.solve(model, [3.0, -0.5]).ccp
        >>> run = parddc.sample(model, counts, chains=2, warmup=100, draws=100, prior={"max_components": 2})
        >>> run.draws["posterior"]["theta"].dims
        ('chain', 'draw', 'parameter')
    """

    def __init__(self, folder: RunFolder, search: SetSearch | None = None, code: Model | None = None) -> None:
        self._folder = folder
        self._given = code  # the model as it was given to `sample`, with the functions that a folder lacks
        self._search = search or SetSearch()
        self._posterior = Posterior(folder)
        # By level, names and whether there are sets. Each has the effort that was spent on it.
        self._summaries: dict[tuple, tuple[int, Summary]] = {}

    @cached_property
    def _code(self) -> Model | None:
        return self._given and checked_model(self._folder, self._given)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self._folder,)

    def __repr__(self) -> str:
        return f"<Run at {str(self.path)!r}>"

    def _repr_html_(self) -> str:
        folder = self._folder
        size = f"{plural(folder.n_chains, 'chain')} of {plural(folder.n_draws, 'draw')}"
        rows = [
            ["Draws", size if self.finished else f"{size} so far"],
            ["Shocks", f"A mixture of the {folder.target.prior.family} family"],
            ["Parameters", ", ".join(self.model.parameters)],
            ["Outcomes", ", ".join(folder.estimands.outcomes)],
            ["Counterfactuals", ", ".join(folder.estimands.scenarios)],
            ["Data", folder.data.description],
        ]
        return html_block(
            html_paragraph(f"Run at {self.path}", bold=True),
            html_table(row for row in rows if row[1]),
            html_paragraph(
                "Its diagnose() says whether it can be trusted, and summary() what it found.", True
            ),
        )

    @property
    def path(self) -> Path:
        """The run's folder."""
        return self._folder.path

    @property
    def finished(self) -> bool:
        """Whether the run has all the draws that were asked for."""
        return self._folder.finished

    @property
    def model(self) -> Model:
        """The model that was sampled, as the folder stores it."""
        return self._folder.target.model

    @cached_property
    def draws(self) -> DataTree:
        """The groups posterior, sample_stats and prior, and tempering if there were rungs."""
        return self._folder.tree().load()  # read now: a temporary folder goes when this object does

    def summary(
        self, level: float = 0.95, *, effort: int = 1, quantities: str | Sequence[str] | None = None
    ) -> Summary:
        """Estimates, intervals and credible sets for the identified set, with convergence diagnostics.

        The sets are searched for on this process's cores, so one rank of an MPI job can call this alone. If
        the search is interrupted, the same call goes on from the ends that it had found.

        Args:
            level: the probability of every interval and credible set.
            effort: a whole number that multiplies the search for the likelihood set's endpoints. With 0
                there is no search, and the summary has no credible sets.
            quantities: a name or a list of them, to report only those; by default all. A counterfactual's
                name stands for all its quantities. Those named are printed with the parameters and shocks
                at their sets' ends.

        Returns:
            A `Summary`, which prints as tables.

        Example:
            >>> print(run.summary())
            2 chains of 100 draws, ...
        """
        check_request(level, effort, least_effort=0)
        names = chosen(self._posterior, quantities)
        key = level, effort > 0, *(names or ())
        if key not in self._summaries or self._summaries[key][0] < effort:
            numbers = summarise(self._posterior, level, effort, names, self._search)
            self._summaries[key] = effort, Summary(numbers)
        return self._summaries[key][1]

    def diagnose(self) -> Diagnosis:
        """Whether the run can be trusted, and what to do if not.

        Returns:
            A `Diagnosis`, which prints its verdict and each finding.

        Example:
            >>> print(run.diagnose())
            This run ...
        """
        return Diagnosis(all_findings(self._posterior))

    def predict(self, data: Any, *, model: Model | None = None, draws: int = 1000, **keys: Any) -> Prediction:
        """The posterior mean of each choice's chance in new rows, or in the fitted ones.

        With hidden types, a row's chances are those given its unit's earlier rows in `data`.

        Args:
            data: a DataFrame, a path, what `read_data` returned, or counts.
            model: the model that was sampled. A run opened from its folder needs it only where new rows bring
                states of their own, on a `Grid` or with new values of a covariate.
            draws: the most draws to average over, which are evenly spaced.
            **keys: those of `read_data` that differ from the fitted table's. With choice=False the table
                needs no choices.

        Returns:
            A `Prediction`, with the `probabilities` by row and their `log_score`.

        Example:
            >>> panel = parddc.simulate(model, [3.0, -0.5], units=4, periods=10)
            >>> run.predict(panel).probabilities.shape
            (40, 2)
        """
        from parddc.report.fits.prediction import Prediction

        code = self._code if model is None else checked_model(self._folder, model)
        predicted = run_predicted(self._folder, data, keys, whole_number(draws, "draws", 1, 10**9), code)
        return Prediction(predicted, plural(len(predicted.draws.theta), "posterior draw"))

    def solution(self, chain: int, draw: int) -> Solution:
        """The model solved at one stored draw.

        Args:
            chain: its chain, from 0.
            draw: its number in that chain, from 0.

        Returns:
            A `Solution`, whose `theta` and `shocks` give the draw's stored log-likelihood. Its `model` has
            any sampled transitions. `theta` is as reported, unless terminal values given as numbers set the
            scale: it is then as sampled.

        Example:
            >>> drawn = run.solution(chain=0, draw=7)
            >>> loglik = parddc.log_likelihood(model, counts, drawn.theta, drawn.shocks)
            >>> abs(loglik - run.draws["sample_stats"]["loglik"].item(7)) < 1e-3
            True
        """
        return solution_of_draw(self._folder, chain, draw, self._code)

    @property
    def figures(self) -> Figures:
        """The report's figures, one method each, as in `run.figures.shocks().savefig("shocks.pdf")`."""
        from parddc.report.figures.catalogue import Figures

        return Figures(self._posterior, lambda level, names: self.summary(level, quantities=names).to_dict())

    def report(
        self,
        out: str | PathLike[str] | None = None,
        *,
        level: float = 0.95,
        effort: int = 1,
        pdf: str | PathLike[str] | None = None,
        quantities: str | Sequence[str] | None = None,
        sensitivity: bool = False,
    ) -> Path:
        """Write the verdict, tables and figures as one page. Only an earlier report is replaced.

        Args:
            out: the page to write; by default report.html in the run's folder.
            level: the probability of every interval and credible set.
            effort: as for `summary`.
            pdf: a folder in which to save each figure as a PDF too; by default none is saved.
            quantities: as for `summary`.
            sensitivity: whether to add the default bounds of `parddc.sensitivity`.

        Returns:
            The page's path.

        Example:
            >>> run.report("bus.html").name
            'bus.html'
        """
        from parddc.report.page import write_report
        from parddc.running.sensitivity import of_run

        path = self.path / "report.html" if out is None else Path(out).expanduser()
        folder = None if pdf is None else Path(pdf).expanduser()
        check_request(level, effort, least_effort=0)
        names = chosen(self._posterior, quantities)
        bounded = [name for name in names or () if name not in GENERAL_QUANTITIES] or None
        bound = partial(of_run, self._folder, level, bounded) if sensitivity else None
        summary = partial(self.summary, level, effort=effort, quantities=names)
        write_report(self._posterior, summary, level, names, path, folder, bound, with_sets=effort > 0)
        return path

    def export(
        self,
        out: str | PathLike[str] | None = None,
        *,
        format: str | None = None,
        prior: bool = False,
        log_likelihood: bool = False,
        types: bool = False,
        comparable_to: Run | str | PathLike[str] | None = None,
    ) -> Path:
        """Write the draws to a new file, for ArviZ, R, Stata or MATLAB.

        Args:
            out: the file; by default draws.nc, draws.csv, prior.csv or draws.mat in the run's folder.
            format: "netcdf", "csv" or "mat". By default the ending of `out` decides, and without it "netcdf".
            prior: whether a CSV file holds the prior's draws in place of the posterior's. The other formats
                hold both.
            log_likelihood: whether a NetCDF file gets the group of that name, for ArviZ's `loo` and
                `compare`. It covers the choices alone, by id or by row. Every draw is solved again.
            types: whether to write, in place of the draws, each unit's posterior chance of each hidden type,
                by default to types.csv.
            comparable_to: another run, or its folder. The export is then refused, with the reason, unless
                the two log-likelihoods have the same choices entry by entry. By default nothing is checked.

        Returns:
            The file's path.

        Example:
            >>> run.export(format="csv").name
            'draws.csv'
        """
        from parddc.report.export import export

        path = None if out is None else Path(out).expanduser()
        other = comparable_to.path if isinstance(comparable_to, Run) else comparable_to
        folder = None if other is None else RunFolder(Path(other).expanduser())
        return export(self._posterior, path, format, prior, log_likelihood, types, folder)

    def counterfactual(
        self,
        counterfactuals: Mapping[str, Any] | str | PathLike[str] | None = None,
        outcomes: Mapping[str, Any] | None = None,
        *,
        model: Model | None = None,
        level: float = 0.95,
        effort: int = 1,
        quantities: str | Sequence[str] | None = None,
    ) -> Summary:
        """Evaluate new counterfactuals and outcomes on the stored draws. The run does not change.

        Args:
            counterfactuals: a dictionary by name, as for `sample`, or the path of a specification. By default
                the run's own apply to the new `outcomes`; without those, the model's curves are evaluated.
            outcomes: outcomes to report beside the run's own, by name; by default none.
            model: the model that was sampled. It is needed only for what a folder cannot hold: outcomes
                written in Python, and the function whose keywords are to change.
            level: the probability of every interval and credible set.
            effort: as for `summary`.
            quantities: as for `summary`.

        Returns:
            A `Summary` of each outcome, its value under each counterfactual, and the change.

        Example:
            >>> subsidy = {"payoffs": {"choices": "replace", "parameter": "theta0", "add": 0.25}}
            >>> answer = run.counterfactual({"subsidy": subsidy})
            >>> list(answer.to_dict()["quantities"])
            ['replacements', 'subsidy.replacements', 'subsidy.replacements.change']
        """
        check_request(level, effort, least_effort=0)
        posterior = self._posterior.answering(*evaluate(self._folder, outcomes, counterfactuals, model))
        return Summary(summarise(posterior, level, effort, chosen(posterior, quantities), self._search))


def open_run(path: str | PathLike[str]) -> Run:
    """Open a stored run. It may be unfinished, or still going.

    Args:
        path: the folder that `sample` or `parddc run` wrote.

    Returns:
        A `Run`, as `sample` returns.

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> counts = 50 * parddc.solve(model, [3.0, -0.3]).ccp
        >>> run = parddc.sample(model, counts, out="bus", chains=2, warmup=100, draws=100)
        >>> parddc.open_run("bus").finished
        True
    """
    return Run(RunFolder(path))
