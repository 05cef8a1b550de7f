from tests.admin.doors import door, office

__all__ = ["door", "office"]
