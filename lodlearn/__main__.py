import sys

from lodlearn.cli.main import main

sys.exit(main())
