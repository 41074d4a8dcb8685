from firmware_py.cli import main

main()
