from goiter_authz import authz
from tests.office.models import Bill, Board, Label, Line, Report, Team, Voucher

authz.register(Team, scope="account")
authz.register(Label, scope="account")
authz.register(Report, scope="team", owner="team__lead")
authz.register(Board, scope="account", owner=("editors", "seats__user"))
authz.register(Line, scope="order__team")
authz.register(Voucher, scope="team", owner="holder")
authz.register(Bill, scope="team")
