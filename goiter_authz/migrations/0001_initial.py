import django.core.serializers.json
import django.db.models.deletion
import django.db.models.functions.comparison
import django.utils.timezone
from django.conf import settings
from django.db import migrations, models

import goiter_authz.models._fields


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("auth", "0012_alter_user_first_name_max_length"),
        ("contenttypes", "0002_remove_content_type_name"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="WriteLock",
            fields=[
                (
                    "name",
                    goiter_authz.models._fields.ExactCharField(
                        max_length=255, primary_key=True, serialize=False
                    ),
                ),
                ("taken", models.BooleanField(default=True)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="Group",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "scope_id",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", max_length=255
                    ),
                ),
                ("name", goiter_authz.models._fields.ExactCharField(max_length=200)),
                (
                    "scope_slot",
                    models.GeneratedField(
                        db_persist=True,
                        expression=django.db.models.functions.comparison.Coalesce(
                            "scope_type", 0, output_field=models.IntegerField()
                        ),
                        output_field=models.IntegerField(),
                        serialize=False,
                    ),
                ),
                (
                    "source",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", editable=False, max_length=255
                    ),
                ),
                ("metadata", models.JSONField(blank=True, default=dict)),
                (
                    "scope_type",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to="contenttypes.contenttype",
                    ),
                ),
            ],
            options={
                "verbose_name": "group",
                "verbose_name_plural": "groups",
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="GroupLink",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "source",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", editable=False, max_length=255
                    ),
                ),
                (
                    "from_group",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="goiter_authz.group",
                    ),
                ),
                (
                    "to_group",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="goiter_authz.group",
                    ),
                ),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.AddField(
            model_name="group",
            name="parents",
            field=models.ManyToManyField(
                blank=True,
                related_name="children",
                through="goiter_authz.GroupLink",
                through_fields=("from_group", "to_group"),
                to="goiter_authz.group",
            ),
        ),
        migrations.CreateModel(
            name="GroupMember",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("object_int", models.BigIntegerField(blank=True, null=True)),
                (
                    "object_text",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, max_length=255, null=True
                    ),
                ),
                ("expires_at", models.DateTimeField(blank=True, null=True)),
                (
                    "source",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", editable=False, max_length=255
                    ),
                ),
                (
                    "auth_group",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to="auth.group",
                    ),
                ),
                (
                    "group",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="memberships",
                        to="goiter_authz.group",
                    ),
                ),
                (
                    "object_type",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to="contenttypes.contenttype",
                    ),
                ),
                (
                    "user",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "verbose_name": "member",
                "verbose_name_plural": "members",
            },
        ),
        migrations.CreateModel(
            name="Role",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "scope_id",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", max_length=255
                    ),
                ),
                ("name", goiter_authz.models._fields.ExactCharField(max_length=200)),
                (
                    "scope_slot",
                    models.GeneratedField(
                        db_persist=True,
                        expression=django.db.models.functions.comparison.Coalesce(
                            "scope_type", 0, output_field=models.IntegerField()
                        ),
                        output_field=models.IntegerField(),
                        serialize=False,
                    ),
                ),
                (
                    "source",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", editable=False, max_length=255
                    ),
                ),
                ("actions", models.JSONField(blank=True, default=list)),
                (
                    "scope_type",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to="contenttypes.contenttype",
                    ),
                ),
            ],
            options={
                "verbose_name": "role",
                "verbose_name_plural": "roles",
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="RoleAccess",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "scope_id",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", max_length=255
                    ),
                ),
                (
                    "audience",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True,
                        choices=[("authenticated", "AUTHENTICATED"), ("anyone", "ANYONE")],
                        max_length=16,
                        null=True,
                    ),
                ),
                (
                    "action",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", max_length=255
                    ),
                ),
                (
                    "target_kind",
                    goiter_authz.models._fields.ExactCharField(
                        choices=[
                            ("object", "object"),
                            ("group", "group"),
                            ("model", "model"),
                            ("everything", "everything"),
                        ],
                        max_length=16,
                    ),
                ),
                ("target_int", models.BigIntegerField(blank=True, null=True)),
                (
                    "target_text",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, max_length=255, null=True
                    ),
                ),
                (
                    "effect",
                    goiter_authz.models._fields.ExactCharField(
                        choices=[("allow", "allow"), ("deny", "deny")],
                        default="allow",
                        max_length=8,
                    ),
                ),
                ("priority", models.IntegerField(default=0)),
                ("conditions", models.JSONField(blank=True, default=list)),
                ("fields", models.JSONField(blank=True, default=list)),
                ("starts_at", models.DateTimeField(blank=True, null=True)),
                ("expires_at", models.DateTimeField(blank=True, null=True)),
                ("description", models.TextField(blank=True, default="")),
                (
                    "source",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", editable=False, max_length=255
                    ),
                ),
                (
                    "digest",
                    goiter_authz.models._fields.DigestField(
                        blank=True, editable=False, max_length=32, serialize=False
                    ),
                ),
                (
                    "auth_group",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to="auth.group",
                    ),
                ),
                (
                    "group",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="rules",
                        to="goiter_authz.group",
                    ),
                ),
                (
                    "role",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="rules",
                        to="goiter_authz.role",
                    ),
                ),
                (
                    "scope_type",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to="contenttypes.contenttype",
                    ),
                ),
                (
                    "target_group",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="rules_on",
                        to="goiter_authz.group",
                    ),
                ),
                (
                    "target_type",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to="contenttypes.contenttype",
                    ),
                ),
                (
                    "user",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=goiter_authz.models._fields.cascade,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "verbose_name": "rule",
                "verbose_name_plural": "rules",
            },
        ),
        migrations.CreateModel(
            name="RoleLink",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "source",
                    goiter_authz.models._fields.ExactCharField(
                        blank=True, default="", editable=False, max_length=255
                    ),
                ),
                (
                    "from_role",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="goiter_authz.role",
                    ),
                ),
                (
                    "to_role",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="goiter_authz.role",
                    ),
                ),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.AddField(
            model_name="role",
            name="includes",
            field=models.ManyToManyField(
                blank=True,
                related_name="included_by",
                through="goiter_authz.RoleLink",
                through_fields=("from_role", "to_role"),
                to="goiter_authz.role",
            ),
        ),
        migrations.CreateModel(
            name="AuditEntry",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "created_at",
                    models.DateTimeField(default=django.utils.timezone.now, verbose_name="when"),
                ),
                ("actor", models.TextField(blank=True, verbose_name="who")),
                (
                    "actor_id",
                    goiter_authz.models._fields.ExactCharField(blank=True, max_length=255),
                ),
                ("acting_as", models.TextField(blank=True, verbose_name="acting as")),
                (
                    "change",
                    models.CharField(
                        choices=[
                            ("added", "added"),
                            ("changed", "changed"),
                            ("removed", "removed"),
                            ("started", "started"),
                            ("ended", "ended"),
                        ],
                        max_length=16,
                        verbose_name="change",
                    ),
                ),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("roleaccess", "rule"),
                            ("group", "group"),
                            ("groupmember", "member"),
                            ("grouplink", "parent group"),
                            ("role", "role"),
                            ("rolelink", "included role"),
                            ("impersonation", "impersonation"),
                        ],
                        max_length=16,
                        verbose_name="kind",
                    ),
                ),
                ("summary", models.TextField(verbose_name="what")),
                (
                    "before",
                    models.JSONField(
                        blank=True,
                        encoder=django.core.serializers.json.DjangoJSONEncoder,
                        null=True,
                        verbose_name="before",
                    ),
                ),
                (
                    "after",
                    models.JSONField(
                        blank=True,
                        encoder=django.core.serializers.json.DjangoJSONEncoder,
                        null=True,
                        verbose_name="after",
                    ),
                ),
                ("scope_name", models.TextField(verbose_name="scope")),
                (
                    "scope_id",
                    goiter_authz.models._fields.ExactCharField(blank=True, max_length=255),
                ),
                ("scope_is_gone", models.BooleanField(default=False)),
                (
                    "tenant_id",
                    goiter_authz.models._fields.ExactCharField(blank=True, max_length=255),
                ),
                (
                    "scope_type",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to="contenttypes.contenttype",
                    ),
                ),
                (
                    "tenant_type",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to="contenttypes.contenttype",
                    ),
                ),
            ],
            options={
                "verbose_name": "audit entry",
                "verbose_name_plural": "audit entries",
                "default_permissions": (),
                "indexes": [
                    models.Index(fields=["scope_id", "scope_type"], name="authz_audit_by_scope"),
                    models.Index(fields=["tenant_id", "tenant_type"], name="authz_audit_by_tenant"),
                ],
            },
        ),
        migrations.AddConstraint(
            model_name="grouplink",
            constraint=models.UniqueConstraint(
                fields=("from_group", "to_group"), name="authz_grouplink_once"
            ),
        ),
        migrations.AddConstraint(
            model_name="grouplink",
            constraint=models.CheckConstraint(
                condition=models.Q(("from_group", models.F("to_group")), _negated=True),
                name="authz_grouplink_no_loop",
            ),
        ),
        migrations.AddConstraint(
            model_name="group",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("scope_type__isnull", False), ("scope_id", ""), _connector="OR"
                ),
                name="authz_group_scope_has_type",
            ),
        ),
        migrations.AddConstraint(
            model_name="group",
            constraint=models.UniqueConstraint(
                fields=("scope_id", "name", "scope_slot"),
                name="authz_group_name_in_scope",
                violation_error_message="This name is taken in this scope.",
            ),
        ),
        migrations.AddConstraint(
            model_name="group",
            constraint=models.CheckConstraint(
                condition=models.Q(("name", ""), _negated=True), name="authz_group_has_name"
            ),
        ),
        migrations.AddIndex(
            model_name="groupmember",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["user"], name="authz_member_by_user"
            ),
        ),
        migrations.AddIndex(
            model_name="groupmember",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["auth_group"], name="authz_member_by_auth_group"
            ),
        ),
        migrations.AddIndex(
            model_name="groupmember",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["object_int", "object_type"], name="authz_member_by_object_int"
            ),
        ),
        migrations.AddIndex(
            model_name="groupmember",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["object_text", "object_type"], name="authz_member_by_object_text"
            ),
        ),
        migrations.AddConstraint(
            model_name="groupmember",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(
                        ("auth_group__isnull", True),
                        ("object_int__isnull", True),
                        ("object_text__isnull", True),
                        ("object_type__isnull", True),
                        ("user__isnull", False),
                    ),
                    models.Q(
                        ("auth_group__isnull", False),
                        ("object_int__isnull", True),
                        ("object_text__isnull", True),
                        ("object_type__isnull", True),
                        ("user__isnull", True),
                    ),
                    models.Q(
                        ("auth_group__isnull", True),
                        ("object_int__isnull", False),
                        ("object_text__isnull", True),
                        ("object_type__isnull", False),
                        ("user__isnull", True),
                    ),
                    models.Q(
                        ("auth_group__isnull", True),
                        ("object_int__isnull", True),
                        ("object_text__isnull", False),
                        ("object_type__isnull", False),
                        ("user__isnull", True),
                    ),
                    _connector="OR",
                ),
                name="authz_member_is_one_thing",
            ),
        ),
        migrations.AddConstraint(
            model_name="groupmember",
            constraint=models.UniqueConstraint(
                fields=("group", "user"), name="authz_member_user_once"
            ),
        ),
        migrations.AddConstraint(
            model_name="groupmember",
            constraint=models.UniqueConstraint(
                fields=("group", "auth_group"), name="authz_member_auth_group_once"
            ),
        ),
        migrations.AddConstraint(
            model_name="groupmember",
            constraint=models.UniqueConstraint(
                fields=("group", "object_type", "object_int"), name="authz_member_int_once"
            ),
        ),
        migrations.AddConstraint(
            model_name="groupmember",
            constraint=models.UniqueConstraint(
                fields=("group", "object_type", "object_text"), name="authz_member_text_once"
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["user", "target_kind", "effect"], name="authz_rule_by_user"
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["group", "target_kind", "effect"], name="authz_rule_by_group"
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["auth_group", "target_kind", "effect"], name="authz_rule_by_auth_group"
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["audience", "target_kind", "scope_id", "target_type"],
                name="authz_rule_by_audience",
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["target_int", "target_type"], name="authz_rule_by_target_int"
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["target_text", "target_type"], name="authz_rule_by_target_text"
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["target_group"], name="authz_rule_by_target_group"
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=goiter_authz.models._fields.SparseIndex(
                fields=["role"], name="authz_rule_by_role"
            ),
        ),
        migrations.AddIndex(
            model_name="roleaccess",
            index=models.Index(fields=["scope_id", "scope_type"], name="authz_rule_by_scope"),
        ),
        migrations.AddConstraint(
            model_name="roleaccess",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("scope_type__isnull", False), ("scope_id", ""), _connector="OR"
                ),
                name="authz_roleaccess_scope_has_type",
            ),
        ),
        migrations.AddConstraint(
            model_name="roleaccess",
            constraint=models.UniqueConstraint(fields=("digest", "source"), name="authz_rule_once"),
        ),
        migrations.AddConstraint(
            model_name="roleaccess",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(
                        ("audience__isnull", True),
                        ("auth_group__isnull", True),
                        ("group__isnull", True),
                        ("user__isnull", False),
                    ),
                    models.Q(
                        ("audience__isnull", True),
                        ("auth_group__isnull", True),
                        ("group__isnull", False),
                        ("user__isnull", True),
                    ),
                    models.Q(
                        ("audience__isnull", True),
                        ("auth_group__isnull", False),
                        ("group__isnull", True),
                        ("user__isnull", True),
                    ),
                    models.Q(
                        ("audience__isnull", False),
                        ("auth_group__isnull", True),
                        ("group__isnull", True),
                        ("user__isnull", True),
                        ("audience__in", ["authenticated", "anyone"]),
                    ),
                    _connector="OR",
                ),
                name="authz_rule_one_accessor",
            ),
        ),
        migrations.AddConstraint(
            model_name="roleaccess",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(("action", ""), ("role__isnull", False)),
                    models.Q(("role__isnull", True), models.Q(("action", ""), _negated=True)),
                    _connector="OR",
                ),
                name="authz_rule_action_or_role",
            ),
        ),
        migrations.AddConstraint(
            model_name="roleaccess",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(
                        ("target_kind", "everything"),
                        ("target_group__isnull", True),
                        ("target_int__isnull", True),
                        ("target_text__isnull", True),
                        ("target_type__isnull", True),
                    ),
                    models.Q(
                        ("target_kind", "model"),
                        ("target_group__isnull", True),
                        ("target_int__isnull", True),
                        ("target_text__isnull", True),
                        ("target_type__isnull", False),
                    ),
                    models.Q(
                        ("target_kind", "group"),
                        ("target_group__isnull", False),
                        ("target_int__isnull", True),
                        ("target_text__isnull", True),
                    ),
                    models.Q(
                        ("target_kind", "object"),
                        ("target_group__isnull", True),
                        ("target_int__isnull", False),
                        ("target_text__isnull", True),
                        ("target_type__isnull", False),
                    ),
                    models.Q(
                        ("target_kind", "object"),
                        ("target_group__isnull", True),
                        ("target_int__isnull", True),
                        ("target_text__isnull", False),
                        ("target_type__isnull", False),
                    ),
                    _connector="OR",
                ),
                name="authz_rule_one_target",
            ),
        ),
        migrations.AddConstraint(
            model_name="roleaccess",
            constraint=models.CheckConstraint(
                condition=models.Q(("effect__in", ["allow", "deny"])), name="authz_rule_effect"
            ),
        ),
        migrations.AddConstraint(
            model_name="roleaccess",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("starts_at__isnull", True),
                    ("expires_at__isnull", True),
                    ("starts_at__lt", models.F("expires_at")),
                    _connector="OR",
                ),
                name="authz_rule_window",
            ),
        ),
        migrations.AddConstraint(
            model_name="rolelink",
            constraint=models.UniqueConstraint(
                fields=("from_role", "to_role"), name="authz_rolelink_once"
            ),
        ),
        migrations.AddConstraint(
            model_name="rolelink",
            constraint=models.CheckConstraint(
                condition=models.Q(("from_role", models.F("to_role")), _negated=True),
                name="authz_rolelink_no_loop",
            ),
        ),
        migrations.AddConstraint(
            model_name="role",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("scope_type__isnull", False), ("scope_id", ""), _connector="OR"
                ),
                name="authz_role_scope_has_type",
            ),
        ),
        migrations.AddConstraint(
            model_name="role",
            constraint=models.UniqueConstraint(
                fields=("scope_id", "name", "scope_slot"),
                name="authz_role_name_in_scope",
                violation_error_message="This name is taken in this scope.",
            ),
        ),
        migrations.AddConstraint(
            model_name="role",
            constraint=models.CheckConstraint(
                condition=models.Q(("name", ""), _negated=True), name="authz_role_has_name"
            ),
        ),
    ]
