from goiter_authz import authz
from tests.archive.models import Record

authz.register(Record, scope="project", owner="author")
