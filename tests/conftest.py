import os

# The command line would otherwise put a bug's traceback into one line, where no test looks for it.
os.environ["PARETOMESH_DEBUG"] = "1"
