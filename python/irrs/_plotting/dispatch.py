"""Selects the figure for a problem, a controller or an episode, and imports matplotlib lazily."""

from __future__ import annotations

from typing import TYPE_CHECKING

from irrs._model.controllers.analysis import Episode
from irrs._model.controllers.data import ControllerData
from irrs._model.problem_data import Floats, ProblemData
from irrs._plotting import grid_layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_problem(data: ProblemData, strategy: Floats | None, ax: Axes | None) -> Figure:
    """Draw `strategy` on the tree if that shows all infosets, and otherwise as a grid or bars."""
    from irrs._plotting import bars, tree

    nodes = tree.lay_out_nodes(data, strategy)
    if strategy is None or tree.count_expanded_infosets(nodes) == len(data):
        return tree.draw_tree(data, nodes, strategy is not None, ax)
    team_infosets = {
        infoset.name for infoset in data.labelled_infosets if infoset.agent != data.adversary
    }
    if grid_layout.find_grid_layout(team_infosets, data.native.title, None):
        return draw_controller(ControllerData.from_strategy(data, strategy), ax, None)
    return bars.draw_bars(data, strategy, ax)


def draw_controller(controller: ControllerData, ax: Axes | None, grid_option: object) -> Figure:
    """Draw a grid or a state diagram. `grid_option` is `grid` in `Controller.draw`."""
    from irrs._plotting import grid, state_diagram

    title = "" if controller.is_loaded else controller.problem.native.title
    layout = grid_layout.find_grid_layout(
        {rule.observation for rule in controller.rules}, title, grid_option
    )
    if layout is None or (grid_option is None and controller.memory > grid.MAX_PANELS):
        return state_diagram.draw_state_diagram(controller, ax)
    return grid.draw_grid(controller, layout, ax)


def draw_episode(episode: Episode, ax: Axes | None) -> Figure:
    from irrs._plotting import timeline

    return timeline.draw_timeline(episode.decisions, episode.has_terminated, ax)
