"""Django's generic classes, for code that works with any model.

Most cannot be subscripted at run time, so each alias is a string.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from django.contrib.admin import ModelAdmin
    from django.db.models import Field, ForeignObjectRel, QuerySet
    from django.forms import BaseModelForm, BaseModelFormSet, ModelChoiceField

AnyQuerySet: TypeAlias = "QuerySet[Any]"
AnyModelAdmin: TypeAlias = "ModelAdmin[Any]"
AnyModelForm: TypeAlias = "BaseModelForm[Any]"
AnyModelFormSet: TypeAlias = "BaseModelFormSet[Any, Any]"
AnyChoiceField: TypeAlias = "ModelChoiceField[Any]"
ModelField: TypeAlias = "Field[Any, Any]"
# A relation field, or the reverse side of one.
Relation: TypeAlias = "Field[Any, Any] | ForeignObjectRel"
