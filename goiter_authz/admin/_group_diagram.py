"""Lays out a group's ancestors and descendants in rows, for the template to draw as SVG."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from django.utils.text import Truncator
from django.utils.translation import gettext as _

from goiter_authz.models import Group
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered

# The most ancestors to draw, and also the most descendants.
_MAX_RELATIVES = 40
_MAX_NAME_LENGTH = 22

# The change of level on going to a parent, and to a child.
_UP = -1
_DOWN = 1

# In pixels.
_BOX_WIDTH = 170
_BOX_HEIGHT = 34
_COLUMN_GAP = 16
_ROW_GAP = 40
_MARGIN = 2
_COLUMN_WIDTH = _BOX_WIDTH + _COLUMN_GAP
_ROW_HEIGHT = _BOX_HEIGHT + _ROW_GAP


class GroupFamily:
    """A group with its nearest ancestors and descendants, read from the database.

    ``levels``        each group's level, by its key: 0 for the group itself, negative above it
    ``links``         pairs of keys, as (child, parent)
    ``is_truncated``  whether some relatives were left out
    """

    def __init__(self, group: Group) -> None:
        self.group_key: int = group.pk
        self.levels = {self.group_key: 0}
        self.links: set[tuple[int, int]] = set()
        self.is_truncated = False

        child_column, parent_column = GroupLink.ends
        self._walk(_UP, child_column, parent_column)
        self._walk(_DOWN, parent_column, child_column)

    def _walk(self, direction: int, from_column: str, to_column: str) -> None:
        """Collect the relatives in one direction, with one query for each level."""
        frontier = {self.group_key}
        relatives: set[int] = set()
        level = 0
        # The limit on the level ends the walk even if raw SQL has written a cycle.
        while frontier and abs(level) < _MAX_RELATIVES:
            level += direction
            links = unfiltered(GroupLink).filter(**{f"{from_column}__in": frontier}).order_by("pk")
            # One more than fits, to find out whether any are left out.
            steps = list(links.values_list(from_column, to_column)[: _MAX_RELATIVES + 1])
            frontier = set()
            for origin, relative in steps:
                if relative not in relatives and len(relatives) >= _MAX_RELATIVES:
                    self.is_truncated = True
                    continue
                if relative == self.group_key:
                    continue
                relatives.add(relative)
                frontier.add(relative)
                # A relative that is reached again moves further out, so every arrow points up.
                self.levels[relative] = level
                self.links.add((origin, relative) if direction == _UP else (relative, origin))


@dataclass(frozen=True)
class Box:
    """One group in the diagram."""

    x: int
    y: int
    name: str
    short: str  # the name, cut to fit the box
    key: int | None  # None for a group that the manager may not see
    is_own: bool  # whether it is the group whose page this is


class Arrow(NamedTuple):
    """A line from the top of a child's box to the bottom of its parent's."""

    x1: int
    y1: int
    x2: int
    y2: int


@dataclass(frozen=True)
class Diagram:
    """The ``picture`` variable of group_form.html."""

    width: int
    height: int
    boxes: list[Box]
    lines: list[Arrow]
    box: tuple[int, int] = (_BOX_WIDTH, _BOX_HEIGHT)


def lay_out_diagram(family: GroupFamily, visible_groups: Mapping[int, Group]) -> Diagram:
    """Give each level a centred row. A group that is not visible gets a box without its name."""
    keys_by_level = defaultdict(list)
    for key, level in sorted(family.levels.items()):
        keys_by_level[level].append(key)
    rows = [keys_by_level[level] for level in sorted(keys_by_level)]
    width = max(len(row) for row in rows) * _COLUMN_WIDTH
    height = len(rows) * _ROW_HEIGHT - _ROW_GAP + 2 * _MARGIN

    boxes = {}
    for row_number, row in enumerate(rows):
        row_width = len(row) * _COLUMN_WIDTH - _COLUMN_GAP
        left_edge = (width - row_width) // 2
        for column_number, key in enumerate(row):
            is_visible = key in visible_groups
            name = str(visible_groups[key]) if is_visible else _("a group elsewhere")
            boxes[key] = Box(
                x=left_edge + column_number * _COLUMN_WIDTH,
                y=_MARGIN + row_number * _ROW_HEIGHT,
                name=name,
                short=Truncator(name).chars(_MAX_NAME_LENGTH),
                key=key if is_visible else None,
                is_own=key == family.group_key,
            )

    arrows = [_arrow(boxes[child], boxes[parent]) for child, parent in sorted(family.links)]
    return Diagram(width, height, list(boxes.values()), arrows)


def _arrow(child: Box, parent: Box) -> Arrow:
    middle = _BOX_WIDTH // 2
    return Arrow(child.x + middle, child.y, parent.x + middle, parent.y + _BOX_HEIGHT + _MARGIN)
