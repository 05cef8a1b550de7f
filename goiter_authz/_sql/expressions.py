"""ORM expressions whose SQL differs between the databases."""

from typing import Any

from django.db.models import Func, TextField

from goiter_authz._sql.builder import SqlBuilder


class Exactly(Func):
    """Text in which case, accents and trailing spaces count, whatever its column's collation."""

    arity = 1
    output_field = TextField()

    def as_sql(self, compiler: Any, connection: Any, *args: Any, **kwargs: Any) -> Any:
        text, params = compiler.compile(self.get_source_expressions()[0])
        return f"({SqlBuilder(connection).exact(text)})", params


class Rounded(Func):
    """A decimal column at its declared scale. SQLite keeps whatever digits it was given."""

    template = "%(expressions)s"

    def as_sqlite(self, compiler: Any, connection: Any, **extra: Any) -> Any:
        template = f"ROUND(%(expressions)s, {int(self.extra['places'])})"
        return self.as_sql(compiler, connection, template=template)
