from cupymag_fx.cli import main

main()
