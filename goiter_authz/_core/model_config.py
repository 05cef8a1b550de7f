"""``ModelConfig``: what a model's registration means, above all which scopes contain its rows."""

from __future__ import annotations
