"""`auto`: gradient steps move the merge, and generations of candidates judge them.

docs/auto.md explains the search. With `fit: none` it is the evolution strategy alone.
"""

from collections.abc import Sequence

import numpy as np

from merge_service.job.objectives import floors, task_weights
from merge_service.job.space import searches_density
from merge_service.results import ChosenBy
from merge_service.spec import Job
from merge_service.strategies.auto import Auto
from merge_service.strategies.auto_sizes import examples_per_generation, fitted_size
from merge_service.strategies.evidence import Lead
from merge_service.strategies.fitting import (
    STEP_EXAMPLES,
    Ascent,
    Curriculum,
    Material,
    TakeGradients,
    step_at,
)
from merge_service.strategies.strategy import Allowance, Standing
from merge_service.strategy_table import Size
from workers.plan import Outcome, Weights

_MOST_STEPS = 16  # in a generation; further examples make the steps larger
_FIRST_RATE, _LAST_RATE = 0.15, 0.01
_FIRST_QUESTIONS = 32  # with a right answer, before those are learnt
_PULL_WITH_OWN_ANSWERS = 0.5
_CLEARLY_WORSE, _PROBABLY_BETTER = -2.5, 1.0  # in standard errors
_MOST_UNDOINGS = 3  # in a row
_FLOOR_MARGIN, _FLOOR_GAIN, _MOST_EMPHASIS = 0.05, 4, 1000
_ESTIMATE_MEMORY = 0.7
_GAVE_UP = (
    "Fitting by gradient lowered the score three times in a row, so it was undone and stopped, "
    "and the answers meant for it are not spent. Look at the texts that it learns, or try another "
    "`optimizer.fit`."
)
_NO_ROOM_FOR_DENSITIES = (
    "optimizer.population: both candidates go to judging the fit, so the densities are not "
    "searched. Raise it to 4 or more."
)


class FittedAuto(Auto):
    """A generation's first candidate is the centre, and its second the last trusted centre."""

    least_generations = 5
    _keys = (*Auto._keys, "fit")

    def __init__(self, job: Job, groups: int, generations: int) -> None:
        super().__init__(job, groups, generations)
        self._pull = 0.0  # the share of the evolution strategy's step that it takes while it fits
        self._curriculum: Curriculum | None = None
        self._ascent = Ascent(job)
        self._start: Weights | None = None
        self._trusted: np.ndarray | None = None  # while it fits: where an undone fit goes back to
        self._lead = Lead()  # of the centre over that
        self._undoings = 0
        self._emphasis = np.ones(len(job.train.tasks))
        self._blanks = self._informative = 0  # generations in a row with no score; others in all
        self._abandoned: list[Weights] = []  # the last centre that re-seeding left, if any
        self._examples = 0
        self._scores: list[float] = []  # of the centre
        self._has_undone = False

    @classmethod
    def takes_gradients(cls, job: Job) -> bool:
        return job.optimizer.fit != "none"

    @classmethod
    def sizes_with(cls, job: Job, material: Material) -> Size:
        return fitted_size(job, material) if material else cls.sizes(job)

    @classmethod
    def allowance(cls, job: Job, material: Material, train_questions: int) -> Allowance:
        """Choosing takes a tenth of the answers. Reporting training scores takes up to half."""
        optimizer, subset = job.optimizer, min(job.train.subset, train_questions)
        examples = examples_per_generation(job, material, subset)
        generations = optimizer.generations
        if job.budget.evaluations:
            generations = min(generations, job.budget.evaluations // optimizer.population)
        planned = generations * (optimizer.population * subset + examples)
        answers = min(planned, job.budget.answers or planned)
        clusters = min(optimizer.clusters or 4, optimizer.population)
        reported = max(subset, answers // 2 // (clusters + len(job.models.finetunes) + 2))
        share = 5 if floors(job) else 10
        return Allowance(
            examples=examples,
            choice=min(answers // share, 2 * clusters * train_questions),
            reported=reported if reported < train_questions else None,
        )

    @classmethod
    def chooser(cls, job: Job, clusters: int, train_questions: int) -> ChosenBy:
        return "search"

    @property
    def standing(self) -> Standing:
        ages = np.arange(len(self._scores))[::-1]
        estimate = np.average(self._scores, weights=_ESTIMATE_MEMORY**ages) if len(ages) else None
        warning = _GAVE_UP if self._undoings >= _MOST_UNDOINGS else None
        if self._start and self._job.optimizer.population == 2 and searches_density(self._job):
            warning = _NO_ROOM_FOR_DENSITIES
        return Standing(estimate and float(estimate), self._examples, self._has_undone, warning)

    @property
    def fitted_from(self) -> Weights | None:
        return self._start

    def fallbacks(self) -> list[Weights]:
        trusted = [] if self._trusted is None else self._as_points(self._trusted[None])
        return trusted + self._abandoned

    def fit(self, material: Material, examples: int, take_gradients: TakeGradients) -> None:
        if not material or self._undoings >= _MOST_UNDOINGS:
            return
        if self._curriculum is None:
            draw = np.random.default_rng([self._job.seed, 0, 1])
            self._curriculum = Curriculum(self._job, material, draw)
            self._pull = _PULL_WITH_OWN_ANSWERS if "own" in material.fits else 0
        known = self._curriculum.questions
        # The first right answers are mostly luck, so the evolution strategy goes first.
        is_early = self._told < self._schedule * 2 / 3 and not any(material.references)
        if known < (min(_FIRST_QUESTIONS, material.questions / 2) if is_early else 1):
            return
        steps = min(_MOST_STEPS, examples // STEP_EXAMPLES)
        size = min(examples // steps, known)
        if self._trusted is None:
            self._trusted = self._mean
            self._start = self._as_points(self._mean[None])[0]
        for step in range(steps):
            lessons = self._curriculum.lessons(size, self._emphasis)
            (gradient,) = take_gradients([step_at(self._job, 0, self._mean, lessons)])
            self._mean = self._ascent.moved(self._mean, gradient, self._rate(step / steps))
            self._examples += size

    def ask(self) -> list[Weights]:
        asked = np.array(super().ask())
        if self._trusted is not None:
            if self._curriculum and self._curriculum.lacks_a_task:
                asked[len(asked) // 2 :] = self._far_apart(len(asked) - len(asked) // 2)
            asked[1] = self._trusted
        asked[0] = self._mean
        return self._as_points(asked)

    def learn(self, candidates: Sequence[Weights], outcomes: Sequence[Outcome]) -> list[int]:
        centre, rows = self._mean, len(self._job.models.finetunes)
        # Candidates from far apart say nothing of the way from the centre.
        pull = 0 if self._curriculum and self._curriculum.lacks_a_task else self._pull
        labels = super().learn(candidates, outcomes)
        if self._curriculum:
            self._curriculum.add(outcomes)
        if outcomes[0].score is not None:
            self._scores.append(outcomes[0].score)
        self._has_undone = False
        if self._trusted is not None:
            # References move the weights far better than these few scores. Its own answers show
            # only what it can already do, and densities have no gradient.
            weights = (centre + pull * (self._mean - centre))[:rows]
            self._mean = np.concatenate([weights, self._mean[rows:]])
            self._judge(outcomes[0], outcomes[1])
            self._watch_floors(outcomes)
        return labels

    def tell(self, candidates: Sequence[Weights], scores: Sequence[float | None]) -> list[int]:
        """A search starts anew only when it has scored nothing for longer than it had scored."""
        if self._is_lost and self._informative and len(set(scores) - {None}) > 1:
            self._abandoned = self._as_points(self._mean[None])
        labels = super().tell(candidates, scores)
        self._blanks = self._blanks + 1 if self._is_lost else 0
        self._informative += not self._is_lost
        self._is_lost = self._blanks > self._informative and self._trusted is None
        return labels

    def _rate(self, within: float) -> float:
        """It falls in a straight line over the schedule, and is halved by each undoing."""
        left = max(0.0, 1 - (self._told + within) / self._schedule)
        return max(_LAST_RATE, _FIRST_RATE * left) * 0.5**self._undoings

    def _far_apart(self, count: int) -> np.ndarray:
        """Merges with one weight from 0 to 1 for each finetune, to find a first right answer."""
        draw = np.random.default_rng([self._job.seed, 1 + self._told, 1])
        points = np.repeat(self._mean[None], count, axis=0)
        rows = len(self._job.models.finetunes)
        points[:, :rows] = draw.random((count, rows, 1))
        return points

    def _judge(self, fitted: Outcome, trusted: Outcome) -> None:
        """Trust the fit once it leads, and undo it once it is clearly behind."""
        assert self._trusted is not None
        self._lead.add(fitted, trusted, (self._emphasis * task_weights(self._job)).tolist())
        has_broken = fitted.score is None and trusted.score is not None
        if has_broken or self._lead.errors < _CLEARLY_WORSE:
            self._mean, self._ascent, self._lead = self._trusted, Ascent(self._job), Lead()
            self._scores = [] if trusted.score is None else [trusted.score]
            self._undoings += 1
            self._has_undone = True
            if self._undoings >= _MOST_UNDOINGS:
                self._trusted = None
        elif self._lead.errors > _PROBABLY_BETTER:
            self._trusted, self._lead, self._undoings = self._mean, Lead(), 0

    def _watch_floors(self, outcomes: Sequence[Outcome]) -> None:
        """Give a task more weight in the fit while it is under its floor, and less again above."""
        if outcomes[0].score is None:
            return
        for task, floor in floors(self._job).items():
            # The margin and the gain are for shares. Another metric goes by its floor's size.
            gap = (floor - outcomes[0].task_scores[task]) / max(1, abs(floor)) + _FLOOR_MARGIN
            factor = np.exp(_FLOOR_GAIN * np.clip(gap, -0.25, 1))
            self._emphasis[task] = np.clip(self._emphasis[task] * factor, 1, _MOST_EMPHASIS)
