"""MariaDB ends a long walk early with only a warning. This turns the warning into an error."""

from typing import Any

from django.db import OperationalError

from goiter_authz._databases.base import CTE_PREFIX

_RESULT_INCOMPLETE = 1931


def refuse_cut_off_walks(execute: Any, sql: Any, params: Any, many: bool, context: Any) -> Any:
    """An execute wrapper, because a queryset runs long after it has left our hands."""
    result = execute(sql, params, many, context)
    if isinstance(sql, str) and CTE_PREFIX in sql:
        driver = context["connection"].connection
        if not hasattr(driver, "warning_count") or driver.warning_count():
            for _, code, message in driver.show_warnings():
                if int(code) == _RESULT_INCOMPLETE:
                    raise OperationalError(
                        "MariaDB cut short a walk through scopes, groups or roles, so the answer "
                        f"could be wrong. Raise max_recursive_iterations. It said: {message}"
                    )
    return result
