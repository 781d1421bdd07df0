import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def drawn_and_closed():
    plt.switch_backend("Agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
