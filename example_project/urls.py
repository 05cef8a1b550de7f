from django.urls import include, path
from django.views.generic import RedirectView

from example_project.billing.api import router

urlpatterns = [
    path("", RedirectView.as_view(url="/api/")),
    path("api/", include(router.urls)),
    path("auth/", include("rest_framework.urls")),
]
