"""The lists: which objects may an accessor act on, and which users may act on one?"""
