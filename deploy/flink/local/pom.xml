<?xml version="1.0" encoding="UTF-8"?>
<!-- The class path of a local Flink cluster and of Beam's job server. Nothing is compiled. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>cvm-beam</groupId>
  <artifactId>local-flink</artifactId>
  <version>1</version>
  <packaging>pom</packaging>

  <properties>
    <!-- flink.sh sets this from FLINK_VERSION. -->
    <flink.version>2.1</flink.version>
  </properties>

  <dependencies>
    <!-- Depends on Flink itself: 2.1.3 or 1.20.3. -->
    <dependency>
      <groupId>org.apache.beam</groupId>
      <artifactId>beam-runners-flink-${flink.version}</artifactId>
      <version>2.77.0</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>2.0.20</version>
    </dependency>
  </dependencies>
</project>
