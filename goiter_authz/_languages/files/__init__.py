"""Reads rule files and role files, from bytes to validated values.

``file_reader`` turns a file into plain data, with ``json_parser`` or ``yaml_parser``.
``rule_file_parser`` checks that data against the models, and ``problems`` collects what is wrong.

``goiter_authz.operators`` reads role files without Django's settings. So ``file_reader``,
``problems``, ``role_parser`` and whatever they import must not need settings or models.
"""
