from tilespeckle.cli import main

main()
