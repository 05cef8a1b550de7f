"""The check: may this accessor do this action on this target?

``evaluate.py``           the path that every check takes; read it first
``requirements.py``       what a question requires, and which rules reach its target
``steps.py``              what happens to those rules before precedence picks one
``shortcut.py``           reuses an answer that none of the steps has a say in
``model_level.py``        questions about a whole model
``child_requirements.py`` the same question about the child models that a row may also be
``child_sets.py``         the same for a set of rows, which only code rules can speak of
``permitted_fields.py``   the fields of one object that an action is allowed on
``code_rules.py``         which rules written in Python to ask, and what their answers mean
``code_rule_runner.py``   calls the host's functions
``reentrancy.py``         notices a code rule that asks the check that it is deciding
``prefetch.py``           reads ahead for many objects
"""
