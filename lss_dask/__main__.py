import sys

from lss_dask.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
