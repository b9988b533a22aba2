<configuration version="36">
  <folder id="cargo" path="{{html .Folder}}" type="sendreceive" fsWatcherEnabled="false" rescanIntervalS="0" ignorePerms="true">
    <device id="{{.Self}}"/>
    <device id="{{.Other}}"/>
    <order>alphabetic</order>
    <copiers>1</copiers>
    <disableFsync>true</disableFsync>
    <disableTempIndexes>true</disableTempIndexes>
    <weakHashThresholdPct>101</weakHashThresholdPct>
    <scanProgressIntervalS>-1</scanProgressIntervalS>
  </folder>
  <device id="{{.Self}}"/>
  <device id="{{.Other}}" compression="metadata"><address>{{.Dial}}</address></device>
  <gui enabled="false"/>
  <options>
    <listenAddress>tcp://{{.Listen}}:22000</listenAddress>
    <reconnectionIntervalS>5</reconnectionIntervalS>
    <setLowPriority>false</setLowPriority>
    <startBrowser>false</startBrowser>
    <globalAnnounceEnabled>false</globalAnnounceEnabled>
    <localAnnounceEnabled>false</localAnnounceEnabled>
    <relaysEnabled>false</relaysEnabled>
    <natEnabled>false</natEnabled>
    <stunKeepaliveStartS>0</stunKeepaliveStartS>
    <autoUpgradeIntervalH>0</autoUpgradeIntervalH>
    <urAccepted>-1</urAccepted>
    <crashReportingEnabled>false</crashReportingEnabled>
  </options>
</configuration>
