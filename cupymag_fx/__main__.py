from cupymag_fx.cli import start

start()
