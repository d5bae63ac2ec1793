from lodlearn.cli.main import run

run()
