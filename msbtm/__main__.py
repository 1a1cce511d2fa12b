from msbtm.cli.main import main

main(prog_name="msbtm")
