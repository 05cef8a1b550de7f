"""The check: may this accessor do this action on this target?"""
