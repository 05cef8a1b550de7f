from django.contrib import admin
from django.urls import include, path
from drf_spectacular.views import SpectacularAPIView

from example_project.billing import api, views

urlpatterns = [
    path("", views.InvoiceList.as_view()),
    path("api/", include(api.router.urls)),
    path("api/projects/<int:project_id>/", include(api.in_project.urls)),
    path("api/schema/", SpectacularAPIView.as_view()),
    path("api/access/", include("goiter_authz.rest_framework.urls")),
    path("admin/", admin.site.urls),
    path("hijack/", include("hijack.urls")),
    path("auth/", include("rest_framework.urls")),
]
