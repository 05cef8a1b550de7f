"""The decisions that DRF, the generic views and the admin share.

``object_access``     404 or 403 for one object, and which rows a list keeps
``field_access``      which fields may be read or set
``relation_choices``  what a relation field may offer
``forms``             applies the last two to a Django form
``writes``            checks saves: creating, changing, moving and owners

The adapters only translate these decisions for their framework. They hook into it with
``method_wrapping``, and keep their state in objects that they find again with ``attachment``.
"""
