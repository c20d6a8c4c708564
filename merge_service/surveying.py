"""Have the workers score a landscape's grid."""

from merge_service.check import Site
from merge_service.crew import Crew
from merge_service.home import Home
from merge_service.insights.landscape import Grid
from merge_service.progress import Turn
from merge_service.resuming import check_again
from merge_service.store.followups import Followup
from workers.plan import Work


def score_landscape(landscape: Followup, home: Home, site: Site, crew: Crew, turn: Turn) -> None:
    """Each score is stored as it arrives, so an interrupted landscape goes on."""
    grid, stored = Grid.model_validate_json(landscape.request), home.store.jobs.get(landscape.job)
    points, known = grid.points(), home.store.followups.scores(landscape.id)
    places = [(s, at) for s in grid.splits for at in range(len(points)) if (s, at) not in known]
    pool = crew.hire(check_again(stored, stored.spec, site).with_dtype(stored.dtype), turn)
    for index, outcome in pool.score([Work(points[at], split) for split, at in places]):
        home.store.followups.add_score(landscape.id, *places[index], outcome.score)
