"""Lays a group's ancestors and descendants out in rows, for the template to draw."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from django.utils.text import Truncator
from django.utils.translation import gettext as _

from goiter_authz.models import Group
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered

_WIDTH, _HEIGHT, _GAP_X, _GAP_Y = 170, 34, 16, 40
_MOST = 40  # in each direction


def family(group: Group) -> tuple[dict[int, int], set[tuple[int, int]], bool]:
    """Each relative's row (ancestors are negative), the links, and whether some are left out."""
    levels, links, is_cut = {group.pk: 0}, set[tuple[int, int]](), False
    for step, (near, far) in (-1, GroupLink.ends), (1, GroupLink.ends[::-1]):
        frontier, level, seen = {group.pk}, 0, set[int]()
        while frontier and abs(level) < _MOST:
            level += step
            touching = unfiltered(GroupLink).filter(**{f"{near}__in": frontier}).order_by("pk")
            found = list(touching.values_list(near, far)[: _MOST + 1])
            frontier = set()
            for start, end in found:
                if end not in seen and len(seen) >= _MOST:
                    is_cut = True
                elif end != group.pk:
                    seen.add(end)
                    frontier.add(end)
                    levels[end] = level  # the longest way there, so that every link points up
                    links.add((start, end) if step < 0 else (end, start))
    return levels, links, is_cut


def picture(
    own: int,
    levels: Mapping[int, int],
    links: Sequence[tuple[int, int]],
    shown: Mapping[int, Group],
) -> dict[str, Any]:
    by_level = defaultdict(list)
    for key, level in sorted(levels.items()):
        by_level[level].append(key)
    width = max(map(len, by_level.values())) * (_WIDTH + _GAP_X)
    boxes: dict[int, dict[str, Any]] = {}
    for row, level in enumerate(sorted(by_level)):
        left = (width - len(by_level[level]) * (_WIDTH + _GAP_X) + _GAP_X) // 2
        for column, key in enumerate(by_level[level]):
            name = str(shown[key]) if key in shown else _("a group elsewhere")
            boxes[key] = {
                "x": left + column * (_WIDTH + _GAP_X),
                "y": 2 + row * (_HEIGHT + _GAP_Y),
                "name": name,
                "short": Truncator(name).chars(22),
                "key": key if key in shown else None,
                "is_own": key == own,
            }
    middle = _WIDTH // 2
    lines = [
        (boxes[a]["x"] + middle, boxes[a]["y"], boxes[b]["x"] + middle, boxes[b]["y"] + _HEIGHT + 2)
        for a, b in links
    ]
    height = len(by_level) * (_HEIGHT + _GAP_Y) - _GAP_Y + 4
    return {
        "width": width,
        "height": height,
        "boxes": boxes.values(),
        "lines": lines,
        "box": (_WIDTH, _HEIGHT),
    }
