import pytest


@pytest.fixture(params=["variational", "ekf", "ukf"])
def method(request):
    return request.param
