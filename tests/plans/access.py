"""One context name of each kind. The tests that use these models register them themselves."""

from goiter_authz import authz

authz.register_context("origin", "address")
authz.register_context("count", "number")
authz.register_context("word", "text")
authz.register_context("flag", "bool")
authz.register_context("deadline", "time")
