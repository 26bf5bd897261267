from bypass_yield.cli import main

main(prog_name="bypass-yield")
