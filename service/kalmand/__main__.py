import sys

from kalmand.cli.main import main

sys.exit(main())
