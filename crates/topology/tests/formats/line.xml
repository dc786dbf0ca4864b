<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Frankfurt.am.Main"><coordinates><x>8.7</x><y>50.1</y></coordinates></node>
   <node id="Ulm"/>
   <node id="Kiel"/>
  </nodes>
  <links>
   <link id="L1"><source>Frankfurt.am.Main</source><target>Ulm</target></link>
   <link id="L2"><source>Ulm</source><target>Kiel</target></link>
  </links>
 </networkStructure>
 <demands><demand id="D1"><source>Frankfurt.am.Main</source><target>Kiel</target></demand></demands>
</network>
