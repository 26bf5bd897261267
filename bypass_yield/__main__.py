from bypass_yield._shadowed import load_apart
from bypass_yield.cli import main

# `python -m` looks for modules in the current folder first.
load_apart(("traces", "analysis"), ())
main(prog_name="bypass-yield")
