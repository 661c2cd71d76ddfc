import os

# The command line would otherwise put a bug's traceback into one line, where no test looks for it.
os.environ["PARETOMESH_DEBUG"] = "1"

# Each takes minutes. Started last, one of them would keep a worker busy while the others idle.
LONGEST_FILES = ("test_containers.py", "test_isolated.py", "test_ray.py", "test_members.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)
