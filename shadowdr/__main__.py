from shadowdr.cli import main

main()
