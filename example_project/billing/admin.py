from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from example_project.billing.models import Account, Folder, Invoice, Project
from goiter_authz.admin import AuthzAdminMixin, AuthzInlineMixin, NestedScopeAdmin


class InvoiceInline(AuthzInlineMixin, admin.TabularInline):
    model = Invoice
    fields = ["number", "amount", "status"]
    extra = 0


@admin.register(Account)
class AccountAdmin(AuthzAdminMixin, admin.ModelAdmin):
    search_fields = ordering = ["name"]


@admin.register(Project)
class ProjectAdmin(AuthzAdminMixin, admin.ModelAdmin):
    list_display = ["name", "account"]
    search_fields = ordering = ["name"]
    autocomplete_fields = ["account"]
    inlines = [InvoiceInline]


@admin.register(Invoice)
class InvoiceAdmin(AuthzAdminMixin, admin.ModelAdmin):
    list_display = ["number", "project", "amount", "margin", "status"]
    list_editable = ["status"]
    list_filter = ["project", "status"]
    search_fields = ["number", "margin"]
    raw_id_fields = ["folder"]
    save_as = True
    actions = ["approve"]
    authz_actions = {"approve": "approve"}

    @admin.action(description="Approve the selected invoices")
    def approve(self, request: HttpRequest, queryset: QuerySet[Invoice]) -> None:
        queryset.update(status="approved")


admin.site.register(Folder, NestedScopeAdmin)
